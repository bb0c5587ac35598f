"""One iteration's QCQP: min gradient . step + step' hessian step / 2, within the constraints' bounds.

A row's bound keeps its convex squares and takes the tangent of the rest. A sphere has no convex
inside, so it is kept whole. Newton's method on the optimality conditions solves the QCQP, as a
sequence of least-distance problems, from the last iteration's multipliers.
"""

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers.native.constraints import holds
from mmfilter.solvers.native.least_distance import solve_least_distance
from mmfilter.solvers.native.linalg import add_outer, cholesky, copy, fill, set_scaled, solve_lower, solve_upper
from mmfilter.solvers.native.workspace import Workspace

NEWTON_STEPS = 60
NEWTON_TOLERANCE = 1e-9


@kernel
def solve_unconstrained(work: Workspace) -> bool:
    problem, size = work.problem, work.problem.size
    if not cholesky(problem.factor, problem.hessian, size):
        return False
    set_scaled(problem.step, -1.0, problem.gradient, size)
    solve_lower(problem.factor, problem.step, size)
    solve_upper(problem.factor, problem.step, size)
    return True


@kernel
def solve_constrained(work: Workspace) -> bool:
    """Fills `step` and the multipliers. The constraints must have been checked at the current point."""
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    fill(problem.step, 0.0, size)
    settled = False
    for _ in range(NEWTON_STEPS):
        if linearise_bounds(work) and settled:
            return True
        was_curved = _presses_on_a_curve(work)
        if not _factor_lagrangian(work):
            break
        _slope_at_step(work)
        moved = solve_linearised(work)
        if not moved >= 0.0:
            break
        settled = moved <= NEWTON_TOLERANCE or not (was_curved or _presses_on_a_curve(work))
    fill(constraints.multipliers, 0.0, constraints.enforced)
    return False


@kernel
def linearise_bounds(work: Workspace) -> bool:
    """Takes each bound's tangent at the current step, and tells whether the step is within them all."""
    constraints, qp, step, size = work.constraints, work.projection, work.problem.step, work.problem.size
    within = True
    for j in range(constraints.enforced):
        value = constraints.values[j] + dot(constraints.gradients[j], step, size)
        copy(qp.normals[j], constraints.gradients[j], size)
        for f in range(constraints.starts[j] + 1, constraints.starts[j + 1]):
            if constraints.signs[f] > 0.0:
                change = dot(constraints.slopes[f], step, size)
                value += change * change
                add_scaled(qp.normals[j], 2.0 * change, constraints.slopes[f], size)
        qp.bounds[j] = -value
        within &= holds(constraints, j, value)
    return within


@kernel
def solve_linearised(work: Workspace) -> float:
    """Adds to the step the minimiser, within the tangents, of the quadratic in `factor` and `correction`.

    Gives how far it moved, relative to the pull on it, or -1 where the tangents leave no room.
    """
    problem, constraints, qp, size = work.problem, work.constraints, work.projection, work.problem.size
    pull = problem.correction
    solve_lower(problem.factor, pull, size)
    for j in range(constraints.enforced):
        solve_lower(problem.factor, qp.normals[j], size)
        qp.bounds[j] += dot(qp.normals[j], pull, size)
    if not solve_least_distance(qp, constraints, size):
        return -1.0
    copy(constraints.multipliers, qp.multipliers, constraints.enforced)
    strength = 1.0 + dot(pull, pull, size)
    add_scaled(qp.solution, -1.0, pull, size)
    moved = dot(qp.solution, qp.solution, size) / strength
    solve_upper(problem.factor, qp.solution, size)
    add_scaled(problem.step, 1.0, qp.solution, size)
    return float(moved**0.5)


@kernel
def _presses_on_a_curve(work: Workspace) -> bool:
    constraints = work.constraints
    for j in range(constraints.enforced):
        second = constraints.starts[j] + 1  # convex squares come first
        if constraints.multipliers[j] != 0.0 and second < constraints.starts[j + 1] and constraints.signs[second] > 0.0:
            return True
    return False


@kernel
def _factor_lagrangian(work: Workspace) -> bool:
    """A sphere's multiplier can be negative. Where that spoils convexity, its curvature is left out."""
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    for attempt in range(2):
        for i in range(size):
            copy(problem.factor[i], problem.hessian[i], i + 1)
        for j in range(constraints.enforced):
            multiplier = constraints.multipliers[j]
            if multiplier > 0.0 or (multiplier < 0.0 and attempt == 0):
                for f in range(constraints.starts[j] + 1, constraints.starts[j + 1]):
                    if constraints.signs[f] > 0.0:
                        add_outer(problem.factor, 2.0 * multiplier, constraints.slopes[f], size)
        if cholesky(problem.factor, problem.factor, size):
            return True
    return False


@kernel
def _slope_at_step(work: Workspace) -> None:
    problem = work.problem
    for i in range(problem.size):
        problem.correction[i] = problem.gradient[i] + dot(problem.hessian[i], problem.step, i + 1)
        add_scaled(problem.correction, problem.step[i], problem.hessian[i], i)
