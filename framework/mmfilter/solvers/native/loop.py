"""The compiled MM loop. ipopt/loop.py is the plain one, with the same steps under the same names.

With the residuals r_i(z), their MM weights w_i and their Jacobians -J_i, one step of the filter solves

    minimise  F(z) = |z|^2 + sum_i penalty(r_i(z))    subject to  g(z) <= 0

Each iteration replaces F / 2 and g by convex quadratics that touch them at z, and solves for a step d:

    minimise  gradient . d + d' H d / 2               subject to  the quadratics of g <= 0
    gradient = z - sum_i w_i r_i J_i                  H = max(damping, 1) I + sum_i c_i J_i J_i'

At a damping of 1, c_i = w_i, and that is plain MM: for a linear sensor the quadratic is an upper bound. As in
Levenberg-Marquardt, the damping follows the gain ratio, which is the actual decrease of F over the predicted one.
Below 1, c_i moves towards the penalty's true curvature, so that the last steps converge as Newton's method does.
Above 1 the step gets shorter, which a nonlinear sensor or an equality such as |x| = 1 may need.
A surrogate plugin may ask for a looser upper bound, with larger c_i, which is then used at first.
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
    has_loose_bound,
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
    """Descends from a feasible point. Every accepted point is feasible, and F never rises by more than rounding."""
    damping, use_loose_bound = 1.0, has_loose_bound(work)
    while work.record.header.iterations < work.max_iterations:
        work.record.header.iterations += 1
        escape_apex(work)
        use_loose_bound &= work.record.header.iterations <= rules.SURROGATE_ITERATIONS
        majorize(work, damping, use_loose_bound)
        solved = solve_subproblem(work)
        usable = solved and (damping >= 1.0 or is_in_trust_region(work)) and evaluate_trial(work)
        squared_length = squared_step_length(work) if usable else math.inf
        gain = gain_ratio(work, squared_length) if usable else -math.inf
        if not (gain >= rules.MIN_GAIN and accept_trial(work)):
            reject_trial(work)
            damping = increase_damping(damping)
            if damping > rules.MAX_DAMPING:
                return SOLVER_FAILED
            continue
        if squared_length <= rules.SHORT_STEP:
            tolerance = reachable_tolerance(work) / math.sqrt(max(damping, 1.0))
            stalled = squared_length <= tolerance * tolerance
            if not use_loose_bound and is_stationary(work, rules.STALL_FACTOR * tolerance if stalled else tolerance):
                return OK
            # A loose bound can stall far from the minimum. Go on with the MM weights, which can show convergence.
            use_loose_bound &= not stalled
        if gain > rules.GOOD_GAIN and (damping > 1.0 or not use_loose_bound):
            damping = decrease_damping(damping, squared_length)
    return MAX_ITERATIONS
