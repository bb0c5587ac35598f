"""Numbers that Python and the kernels agree on."""

# Commands to the kernels.
STEP, LINEARISE, FINISH, RUN, STORE, LINEARISE_CHAIN, SOLVE_CHAIN, START_AGAIN = range(8)

# What they answer.
DONE, HAND_OVER, MOTION_FAILED, SENSOR_FAILED, OVERFLOWED, PLUGIN_RAISED, DOUBTFUL = range(7)

# Statuses, in the order of `Status`.
OK, PREDICTED, RECOVERED, MAX_ITERATIONS, SOLVER_FAILED, INFEASIBLE, WAITING, HELD, TOO_LATE = range(9)

# Solvers.
NATIVE, IPOPT, AUTO = range(3)

# Constraint rows: g <= 0; radius - |f| <= 0; a curved g == 0; a linear one, which the prior is conditioned on.
AT_MOST, OUTSIDE, SPHERE, CONDITIONED = range(4)

# A constraint's flag in an estimate.
INACTIVE, ACTIVE, VIOLATED = range(3)

# The columns of a track's codes; the constraints' flags follow them.
STATUS_COLUMN, SOLVER_COLUMN, ITERATIONS_COLUMN, SENSOR_COLUMN, FLAG_COLUMNS = range(5)
