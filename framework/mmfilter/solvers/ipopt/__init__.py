"""The plain MM loop: each subproblem is a Pyomo model, solved by Ipopt."""
