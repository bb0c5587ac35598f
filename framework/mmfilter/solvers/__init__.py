"""The two solvers of one step, and the record, codes and constants that they share."""
