"""The compiled MM loop. ipopt/loop.py is the plain one, with the same steps under the same names.

With the residuals r_i(z), their MM weights w_i and their Jacobians -J_i, one step of the filter solves

    minimise  F(z) = |z|^2 + sum_i penalty(r_i(z))    subject to  g(z) <= 0

Each iteration bounds F / 2 and g from above by convex quadratics that touch them at z, and solves for a step d:

    minimise  gradient . d + d' H d / 2               subject to  the bounds on g
    gradient = z - sum_i w_i r_i J_i                  H = I + sum_i w_i J_i J_i'

That is plain MM, at a damping of 1. As in Levenberg-Marquardt, the damping follows the gain ratio: the actual
decrease of F over the decrease that the quadratic predicted. Below 1 it moves H towards Newton's true curvature,
which converges faster. Above 1 it shortens the step, for a nonlinear sensor or a sphere that the bound misjudges.
"""

import math

from mmfilter.backend.jit import kernel
from mmfilter.solvers import rules
from mmfilter.solvers.codes import INFEASIBLE, MAX_ITERATIONS, OK, SOLVER_FAILED
from mmfilter.solvers.native.constraints import flag_constraints
from mmfilter.solvers.native.iteration import (
    accept_trial,
    drop_constraints,
    escape_apex,
    evaluate_trial,
    find_feasible_start,
    gain_ratio,
    has_own_surrogate,
    is_in_trust_region,
    is_stationary,
    reachable_tolerance,
    reject_trial,
    squared_step_length,
)
from mmfilter.solvers.native.majorize import majorize
from mmfilter.solvers.native.subproblem import solve_subproblem
from mmfilter.solvers.native.workspace import Workspace

decrease_damping, increase_damping = kernel(rules.decrease_damping), kernel(rules.increase_damping)


@kernel
def minimise(work: Workspace) -> int:
    """Moves the point to a local minimum within the constraints, and returns the status."""
    if not find_feasible_start(work):
        drop_constraints(work)
    status = iterate(work)
    return status if flag_constraints(work) else INFEASIBLE


@kernel
def iterate(work: Workspace) -> int:
    """Descends from a feasible point. Every accepted point is feasible, and has a lower F than the last."""
    damping, use_surrogate = 1.0, has_own_surrogate(work)
    while work.record.header.iterations < work.max_iterations:
        work.record.header.iterations += 1
        escape_apex(work)
        use_surrogate &= work.record.header.iterations <= rules.SURROGATE_ITERATIONS
        majorize(work, damping, use_surrogate)
        solved = solve_subproblem(work)
        feasible = solved and (damping >= 1.0 or is_in_trust_region(work)) and evaluate_trial(work)
        length = squared_step_length(work) if feasible else math.inf
        gain = gain_ratio(work, length) if feasible else -math.inf
        if not (gain >= rules.MIN_GAIN and accept_trial(work)):
            reject_trial(work)
            damping = increase_damping(damping)
            if damping > rules.MAX_DAMPING:
                return SOLVER_FAILED
            continue
        if length <= rules.SHORT_STEP:
            tolerance = reachable_tolerance(work) / math.sqrt(max(damping, 1.0))
            stalled = length <= tolerance * tolerance
            if not use_surrogate and is_stationary(work, 10.0 * tolerance if stalled else tolerance):
                return OK
            # A looser surrogate can stall far from the minimum, so only the `log` bound may declare convergence.
            use_surrogate &= not stalled
        if gain > rules.GOOD_GAIN and (damping > 1.0 or not use_surrogate):
            damping = decrease_damping(damping, length)
    return MAX_ITERATIONS
