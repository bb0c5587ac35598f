"""Finding the usual mistakes in the set-up of sensors, from a log."""
