"""One iteration's subproblem: minimise gradient . step + step' hessian step / 2 within each row's convex bound.

A row is one scalar constraint, `Row` in config/constraints.py: a linear term, plus some squares, minus other squares.
Its convex bound replaces the subtracted squares by their tangent. An equality such as |x| = 1 has no convex bound, and
enters as it is. Sequential quadratic programming (SQP) solves this, starting from the last iteration's multipliers.
"""

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers.native.constraints import holds
from mmfilter.solvers.native.least_distance import solve_least_distance
from mmfilter.solvers.native.linalg import add_outer, cholesky, copy, fill, set_scaled, solve_lower, solve_upper
from mmfilter.solvers.native.workspace import Workspace

MAX_SQP_STEPS, SQP_TOLERANCE = 60, 1e-9


@kernel
def solve_subproblem(work: Workspace) -> bool:
    """Fills `problem.step`. Returns False if the Hessian is not positive definite, or no step is feasible."""
    return _solve_constrained(work) if work.constraints.enforced_count else solve_unconstrained(work)


@kernel
def solve_unconstrained(work: Workspace) -> bool:
    """step = -inv(hessian) gradient."""
    problem, size = work.problem, work.problem.size
    if not cholesky(problem.factor, problem.hessian, size):
        return False
    set_scaled(problem.step, -1.0, problem.gradient, size)
    solve_lower(problem.factor, problem.step, size)
    solve_upper(problem.factor, problem.step, size)
    return True


@kernel
def _solve_constrained(work: Workspace) -> bool:
    """Fills `step` and the multipliers. The constraints must have been checked at the current point."""
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    fill(problem.step, 0.0, size)
    converged = False
    for _ in range(MAX_SQP_STEPS):
        if linearise_bounds(work) and converged:
            return True
        was_curved = _has_active_curved_row(work)
        if not _factor_lagrangian(work):
            break
        _update_model_gradient(work)
        moved = solve_linearised(work)
        if not moved >= 0.0:
            break
        converged = moved <= SQP_TOLERANCE or not (was_curved or _has_active_curved_row(work))
    fill(constraints.multipliers, 0.0, constraints.enforced_count)
    return False


@kernel
def linearise_bounds(work: Workspace) -> bool:
    """Puts each bound's tangent at the current step into the QP. Returns whether the step is within all bounds."""
    constraints, qp, step, size = work.constraints, work.qp, work.problem.step, work.problem.size
    within = True
    for j in range(constraints.enforced_count):
        value = constraints.values[j] + dot(constraints.gradients[j], step, size)
        copy(qp.normals[j], constraints.gradients[j], size)
        for f in range(constraints.starts[j] + 1, constraints.starts[j + 1]):
            if constraints.signs[f] > 0.0:
                change = dot(constraints.term_jacobian[f], step, size)
                value += change * change
                add_scaled(qp.normals[j], 2.0 * change, constraints.term_jacobian[f], size)
        qp.bounds[j] = -value
        within &= holds(constraints, j, value)
    return within


@kernel
def solve_linearised(work: Workspace) -> float:
    """Adds to `step` the d that minimises model_gradient . d + |L' d|^2 / 2 within the tangents. L is `factor`.

    With y = L' d + inv(L) model_gradient, that is a least-distance problem in y. Returns the length of d relative
    to the gradient's, or -1 if the tangents leave no room.
    """
    problem, constraints, qp, size = work.problem, work.constraints, work.qp, work.problem.size
    whitened = problem.model_gradient
    solve_lower(problem.factor, whitened, size)
    for j in range(constraints.enforced_count):
        solve_lower(problem.factor, qp.normals[j], size)
        qp.bounds[j] += dot(qp.normals[j], whitened, size)
    if not solve_least_distance(qp, constraints, size):
        return -1.0
    copy(constraints.multipliers, qp.multipliers, constraints.enforced_count)
    scale = 1.0 + dot(whitened, whitened, size)
    add_scaled(qp.solution, -1.0, whitened, size)
    moved = dot(qp.solution, qp.solution, size) / scale
    solve_upper(problem.factor, qp.solution, size)
    add_scaled(problem.step, 1.0, qp.solution, size)
    return float(moved**0.5)


@kernel
def _has_active_curved_row(work: Workspace) -> bool:
    constraints = work.constraints
    for j in range(constraints.enforced_count):
        second = constraints.starts[j] + 1  # convex squares come first
        if constraints.multipliers[j] != 0.0 and second < constraints.starts[j + 1] and constraints.signs[second] > 0.0:
            return True
    return False


@kernel
def _factor_lagrangian(work: Workspace) -> bool:
    """Factors the Hessian of the Lagrangian: `hessian` plus each row's curvature times its multiplier.

    A sphere's multiplier can be negative. If that makes the matrix indefinite, the sphere's curvature is left out.
    """
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    for attempt in range(2):
        for i in range(size):
            copy(problem.factor[i], problem.hessian[i], i + 1)
        for j in range(constraints.enforced_count):
            multiplier = constraints.multipliers[j]
            if multiplier > 0.0 or (multiplier < 0.0 and attempt == 0):
                for f in range(constraints.starts[j] + 1, constraints.starts[j + 1]):
                    if constraints.signs[f] > 0.0:
                        add_outer(problem.factor, 2.0 * multiplier, constraints.term_jacobian[f], size)
        if cholesky(problem.factor, problem.factor, size):
            return True
    return False


@kernel
def _update_model_gradient(work: Workspace) -> None:
    """model_gradient = gradient + hessian step."""
    problem = work.problem
    for i in range(problem.size):
        problem.model_gradient[i] = problem.gradient[i] + dot(problem.hessian[i], problem.step, i + 1)
        add_scaled(problem.model_gradient, problem.step[i], problem.hessian[i], i)
