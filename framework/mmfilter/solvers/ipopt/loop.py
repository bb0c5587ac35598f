"""The plain MM loop. native/loop.py is the compiled one, with the same steps under the same names.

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

from mmfilter.solvers import rules
from mmfilter.solvers.codes import INFEASIBLE, MAX_ITERATIONS, OK, SOLVER_FAILED
from mmfilter.solvers.ipopt.iteration import Problem
from mmfilter.solvers.rules import decrease_damping, increase_damping


def minimise(problem: Problem) -> int:
    """Moves the point to a local minimum within the constraints, and returns the status."""
    if not problem.find_feasible_start():
        problem.drop_constraints()
    status = iterate(problem)
    return status if problem.flag_constraints() else INFEASIBLE


def iterate(problem: Problem) -> int:
    """Descends from a feasible point. Every accepted point is feasible, and has a lower F than the last."""
    damping, use_surrogate = 1.0, problem.has_own_surrogate()
    while problem.iterations < problem.max_iterations:
        problem.iterations += 1
        problem.escape_apex()
        use_surrogate &= problem.iterations <= rules.SURROGATE_ITERATIONS
        problem.majorize(damping, use_surrogate)
        solved = problem.solve_subproblem()
        feasible = solved and (damping >= 1.0 or problem.is_in_trust_region()) and problem.evaluate_trial()
        if problem.correct_lipschitz_constants():
            continue  # the bound on a `Smooth` constraint was too flat; the compiled loop has no such constraints
        length = problem.squared_step_length() if feasible else math.inf
        gain = problem.gain_ratio(length) if feasible else -math.inf
        if not (gain >= rules.MIN_GAIN and problem.accept_trial()):
            problem.reject_trial()
            damping = increase_damping(damping)
            if damping > rules.MAX_DAMPING:
                return SOLVER_FAILED
            continue
        if length <= rules.SHORT_STEP:
            tolerance = problem.reachable_tolerance() / math.sqrt(max(damping, 1.0))
            stalled = length <= tolerance * tolerance
            if not use_surrogate and problem.is_stationary(10.0 * tolerance if stalled else tolerance):
                return OK
            # A looser surrogate can stall far from the minimum, so only the `log` bound may declare convergence.
            use_surrogate &= not stalled
        if gain > rules.GOOD_GAIN and (damping > 1.0 or not use_surrogate):
            damping = decrease_damping(damping, length)
    return MAX_ITERATIONS
