"""The plain MM loop, in Python. Each subproblem is a Pyomo model that Ipopt solves. Start reading at loop.py."""
