"""Finding a feasible point when the first subproblem has none."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled
from mmfilter.backend.structs import Vector
from mmfilter.solvers.codes import OUTSIDE
from mmfilter.solvers.constants import METRIC_RIDGE, PROJECTIONS, SEED_ROUNDS, SEEDS_A_ROUND, SETBACKS
from mmfilter.solvers.native.constraints import check_constraints, sits_on_a_tip
from mmfilter.solvers.native.linalg import add_outer, cholesky, copy, fill, norm, set_identity, solve_lower, solve_upper
from mmfilter.solvers.native.measurement import evaluate
from mmfilter.solvers.native.subproblem import linearise_bounds, solve_linearised, solve_unconstrained
from mmfilter.solvers.native.workspace import Workspace


@kernel
def restore(work: Workspace) -> bool:
    """Leaves a feasible point in `trial`, or gives False.

    It projects the prediction onto the constraints; failing that, the unconstrained step; failing
    that, scattered points, keeping the one of least objective.
    """
    problem, size = work.problem, work.problem.size
    trial = problem.trial
    copy(problem.best, problem.point.z, size)
    if solve_unconstrained(work):
        add_scaled(problem.best, 1.0, problem.step, size)
    if not _factor_metric(work):
        return False
    least = math.inf
    for attempt in range(-2, SEED_ROUNDS * SEEDS_A_ROUND):
        if attempt == -2:
            copy(trial.z, problem.point.z, size)
        elif attempt == -1:
            copy(trial.z, problem.best, size)
        else:
            _scatter(work, attempt, trial.z)
        if _project(work, trial.z):
            evaluate(work, trial)
            if trial.objective < least:
                least = trial.objective
                copy(problem.best, trial.z, size)
        if least < math.inf and (attempt < 0 or (attempt + 1) % SEEDS_A_ROUND == 0):
            copy(trial.z, problem.best, size)
            return True
    return False


@kernel
def _factor_metric(work: Workspace) -> bool:
    """Plain distance among the constrained states. The prior's metric can be too lopsided to project in."""
    problem, total = work.problem, 0.0
    for i in range(work.states):
        total += work.constraints.constrained[i] * work.spreads[i] ** 2
    set_identity(problem.factor, METRIC_RIDGE * total, problem.size)
    for i in range(work.states):
        if work.constraints.constrained[i]:
            add_outer(problem.factor, 1.0, work.record.root[i], problem.size)
    return cholesky(problem.factor, problem.factor, problem.size)


@kernel
def _project(work: Workspace, z: Vector) -> bool:
    """Newton's method: moves to the nearest point within the constraints' tangents, until it is feasible."""
    problem, size = work.problem, work.problem.size
    shortest, setbacks = math.inf, 0
    for _ in range(PROJECTIONS):
        if check_constraints(work.constraints, z, size):
            return not sits_on_a_tip(work.constraints, size)
        fill(problem.step, 0.0, size)
        fill(problem.correction, 0.0, size)
        linearise_bounds(work)
        length = solve_linearised(work)
        setbacks += length >= shortest
        if not length >= 0.0 or setbacks == SETBACKS:
            return False
        shortest = min(shortest, length)
        add_scaled(z, 1.0, problem.step, size)
    return False


@kernel
def _scatter(work: Workspace, attempt: int, z: Vector) -> None:
    problem, constraints = work.problem, work.constraints
    extent = _extent(work)
    fill(z, 0.0, problem.size)
    for i in range(work.states):
        if constraints.constrained[i]:
            shift = max(extent, work.spreads[i]) * constraints.seeds[attempt, i]
            add_scaled(z, shift, work.record.root[i], problem.size)
    solve_lower(problem.factor, z, problem.size)
    solve_upper(problem.factor, z, problem.size)


@kernel
def _extent(work: Workspace) -> float:
    """How large the curved constraints are, and how far off, in the states' units."""
    constraints, extent = work.constraints, 0.0
    for j in range(constraints.rows):
        constant = abs(constraints.constants[j])
        radius = constant if constraints.kinds[j] == OUTSIDE else math.sqrt(constant)
        for f in range(constraints.starts[j] + 1, constraints.starts[j + 1]):
            unit = norm(constraints.weights[f], work.states)
            if unit > 0.0:
                extent = max(extent, max(radius, abs(constraints.offsets[f])) / unit)
    return extent
