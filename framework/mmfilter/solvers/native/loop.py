"""The MM iteration: `mmfilter.solvers.ipopt.loop`, compiled."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers import constants as policy
from mmfilter.solvers.codes import INFEASIBLE, MAX_ITERATIONS, OK, SOLVER_FAILED
from mmfilter.solvers.constants import (
    GOOD_GAIN,
    LEAST_GAIN,
    LOOSE_BOUND_ITERATIONS,
    MOST_CAUTION,
    NEARLY_THERE,
    ROUNDING,
    TRUST,
)
from mmfilter.solvers.native.constraints import (
    check_constraints,
    flag_constraints,
    load_constraints,
    mirror_collapsing_rows,
    sits_on_a_tip,
)
from mmfilter.solvers.native.linalg import copy, fill, norm, quadratic_form, solve_lower
from mmfilter.solvers.native.majorize import surrogate_curvature, take_gradient, weighted_curvature
from mmfilter.solvers.native.measurement import evaluate, linearise
from mmfilter.solvers.native.restoration import restore
from mmfilter.solvers.native.subproblem import solve_constrained, solve_unconstrained
from mmfilter.solvers.native.workspace import Workspace

DOUBTED_WEIGHT = 0.1
VAGUE_VARIANCE = 100.0
"""In scales squared."""

bolder, warier = kernel(policy.bolder), kernel(policy.warier)


@kernel
def minimise(work: Workspace) -> int:
    """Moves `problem.point` from the prediction to the estimate, and gives the status."""
    constraints, problem = work.constraints, work.problem
    work.record.header.iterations = 0
    constraints.enforced = constraints.rows
    feasible = True
    if constraints.rows:
        load_constraints(work)
        feasible = _become_feasible(work)
        if not feasible:
            constraints.enforced = 0
    status = _descend(work)
    if constraints.rows:
        constraints.enforced = constraints.rows
        feasible = check_constraints(constraints, problem.point.z, problem.size)
        flag_constraints(work, not feasible)
    return status if feasible else INFEASIBLE


@kernel
def is_doubtful(work: Workspace) -> bool:
    """Whether a curved problem has discounted a channel that the prior was far too vague to contradict.

    After a pause or a recovery, descent from the prediction can end at a mirror image of the truth.
    """
    problem, law = work.problem, work.problem.sensor.law
    if problem.started_again or work.record.header.status != OK or (problem.sensor.linear and work.constraints.convex):
        return False
    for i in range(problem.count):
        share = problem.point.weights[i] * max(1.0 / law.peaks[problem.channels[i]], law.least_variance)
        if share < DOUBTED_WEIGHT and dot(problem.rows[i], problem.rows[i], problem.size) > VAGUE_VARIANCE:
            return True
    return False


@kernel
def move_to_least_squares(work: Workspace) -> None:
    """A second start: the point that believes every channel, and knows no constraint."""
    problem = work.problem
    problem.started_again = problem.trusting = 1
    work.constraints.enforced = work.record.header.iterations = 0
    evaluate(work, problem.point)
    _descend(work)
    problem.trusting = 0
    evaluate(work, problem.point)


@kernel
def _become_feasible(work: Workspace) -> bool:
    """A bound lies inside its constraint wherever it was made, so a subproblem's solution is feasible."""
    constraints, problem = work.constraints, work.problem
    if check_constraints(constraints, problem.point.z, problem.size) and not sits_on_a_tip(constraints, problem.size):
        return True
    work.record.header.iterations = 1
    take_gradient(work)
    weighted_curvature(work, 1.0)
    if sits_on_a_tip(constraints, problem.size) or not (solve_constrained(work) and _try_step(work)):
        if not restore(work):
            return False
        fill(constraints.multipliers, 0.0, constraints.rows)
        check_constraints(constraints, problem.trial.z, problem.size)
        evaluate(work, problem.trial)
    return _accept(work)


@kernel
def _descend(work: Workspace) -> int:
    problem, header = work.problem, work.record.header
    loose = work.has_curvature != 0 or work.isotropic != 0
    caution = 1.0
    take_gradient(work)
    while header.iterations < work.max_iterations:
        header.iterations += 1
        if work.constraints.enforced and mirror_collapsing_rows(work.constraints, problem.point.z, problem.size):
            _try_beyond_the_apex(work)
        loose &= header.iterations <= LOOSE_BOUND_ITERATIONS
        if loose:
            surrogate_curvature(work, caution)
        else:
            weighted_curvature(work, caution)
        gain = -math.inf
        solved = solve_constrained(work) if work.constraints.enforced else solve_unconstrained(work)
        squared_size = quadratic_form(problem.hessian, problem.step, problem.size)
        if solved and (caution >= 1.0 or _is_trusted(work)) and _try_step(work):
            gain = _gain(work, squared_size)
        if gain >= LEAST_GAIN and _accept(work):
            take_gradient(work)
            if squared_size <= NEARLY_THERE:
                precision = (work.tolerance + _resolution(work)) / math.sqrt(max(caution, 1.0))
                short = squared_size <= precision * precision
                if not loose and _is_stationary(work, 10.0 * precision if short else precision):
                    return OK
                loose &= not short  # a loose bound hides how far there is to go, so the weights must judge
            if gain > GOOD_GAIN and (caution > 1.0 or not loose):
                caution = bolder(caution, squared_size)
        else:
            check_constraints(work.constraints, problem.point.z, problem.size)
            caution = warier(caution)
            if caution > MOST_CAUTION:
                return SOLVER_FAILED
    return MAX_ITERATIONS


@kernel
def _try_beyond_the_apex(work: Workspace) -> None:
    """Within one half of a cone the best point may be the apex, which is no minimum and where MM would stick."""
    problem = work.problem
    weighted_curvature(work, 1.0)
    better = solve_constrained(work) and _try_step(work) and problem.trial.objective < problem.point.objective
    if better and _accept(work):
        take_gradient(work)
    check_constraints(work.constraints, problem.point.z, problem.size)


@kernel
def _try_step(work: Workspace) -> bool:
    """Evaluates the point that the step leads to, if it is feasible."""
    problem = work.problem
    for i in range(problem.size):
        problem.trial.z[i] = problem.point.z[i] + problem.step[i]
    if work.constraints.enforced and not check_constraints(work.constraints, problem.trial.z, problem.size):
        return False
    evaluate(work, problem.trial)
    return bool(problem.trial.objective < math.inf)


@kernel
def _accept(work: Workspace) -> bool:
    problem = work.problem
    if not problem.sensor.linear and not linearise(work, problem.trial):
        return False
    point, trial = problem.point, problem.trial
    copy(point.z, trial.z, problem.size)
    for i in range(problem.count):
        point.residuals[i], point.weights[i] = trial.residuals[i], trial.weights[i]
    point.objective = trial.objective
    return True


@kernel
def _is_trusted(work: Workspace) -> bool:
    """A long, bold step could cross to another minimum than the one that MM is heading for."""
    problem = work.problem
    for i in range(problem.count):
        if problem.point.weights[i] * dot(problem.rows[i], problem.step, problem.size) ** 2 > TRUST:
            return False
    return True


@kernel
def _gain(work: Workspace, squared_size: float) -> float:
    """The objective's fall as a share of what the bound promised."""
    problem, constraints = work.problem, work.constraints
    point = problem.point
    promised = -2.0 * dot(problem.gradient, problem.step, problem.size) - squared_size
    fall = point.objective - problem.trial.objective
    noise = ROUNDING * (1.0 + point.objective)
    for i in range(problem.count):
        noise += 2.0 * point.weights[i] * abs(point.residuals[i]) * problem.roundings[i]
    for j in range(constraints.enforced):
        noise += 4.0 * abs(constraints.multipliers[j]) * constraints.tolerances[j]
    if promised > 4.0 * noise:
        return float(fall / promised)
    return LEAST_GAIN if fall >= -4.0 * noise else -math.inf


@kernel
def _resolution(work: Workspace) -> float:
    """The length of a step that rounding alone could cause."""
    problem, total = work.problem, 0.0
    for i in range(problem.count):
        total += problem.point.weights[i] * problem.roundings[i] ** 2
    return math.sqrt(total)


@kernel
def _is_stationary(work: Workspace, precision: float) -> bool:
    """The KKT check on the true problem. Feasibility and the multipliers' signs hold already."""
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    pull, imbalance = work.vector, problem.correction
    copy(pull, problem.gradient, size)
    solve_lower(problem.factor, pull, size)
    if not constraints.enforced:
        return dot(pull, pull, size) <= precision * precision
    copy(imbalance, problem.gradient, size)
    slackness = 0.0
    for j in range(constraints.enforced):
        if constraints.multipliers[j] != 0.0:
            add_scaled(imbalance, constraints.multipliers[j], constraints.gradients[j], size)
            gap = max(0.0, abs(constraints.values[j]) - constraints.tolerances[j])
            slackness += abs(constraints.multipliers[j]) * gap
    solve_lower(problem.factor, imbalance, size)
    allowed = precision * (1.0 + norm(pull, size))
    return norm(imbalance, size) <= allowed and slackness <= allowed
