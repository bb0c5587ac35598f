"""The constants of the iteration, which both solvers follow. docs/method.md explains `caution`."""

import sys

EPSILON = sys.float_info.epsilon
ROUNDING = 16 * EPSILON

LOOSE_BOUND_ITERATIONS = 100
"""After this many iterations of a looser surrogate, the noise law's own weights take over."""
LEAST_GAIN = 0.25
GOOD_GAIN = 0.75
"""Shares of the promised decrease: below the first a step is refused, above the second caution falls."""
TRUST = 0.25
"""A step bolder than the bound's may change a residual by this much, squared and weighted."""
NEARLY_THERE = 1e-3
"""After a step of this squared length or less, it is worth checking for convergence."""
LEAST_CAUTION = 1e-8
MOST_CAUTION = 1e12
CURVATURE_PROBE = 1e-6
STIFFENING = 10.0
"""Across a held constraint, in multiples of the measurements' whole curvature."""

NO_FREEDOM = 1e-11
"""A combination's deviation, as a share of its states' deviations, below which it is rounding error."""
FEASIBILITY = 1e-9
"""Of a prior deviation or of a unit, whichever is less."""
ACTIVITY = 1e3
"""Within this many tolerances of its boundary, a constraint is active."""
COLLAPSE = 0.01
"""When a row's concave part has shrunk to this share, the point may be sliding into a cone's apex."""
PROJECTIONS = 40
SETBACKS = 4
"""A projection is given up after this many steps that were no shorter than the shortest before."""
SEEDS_A_ROUND = 8
SEED_ROUNDS = 4
METRIC_RIDGE = 1e-8
"""Much less, and a projection would take the rounding in a singular prior for a direction to move in."""


def bolder(caution: float, squared_size: float) -> float:
    """The caution after a step that kept its promise."""
    if caution > 1.0:
        return max(1.0, caution / 3.0)
    return max(LEAST_CAUTION, min(0.2 * caution, squared_size))


def warier(caution: float) -> float:
    """The caution after a step that was refused."""
    return 4.0 * caution if caution >= 1.0 else min(1.0, 3.0 * caution**0.5)
