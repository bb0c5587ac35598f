"""The quadratic that stands in for half the objective around the current point."""

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers.constants import CURVATURE_PROBE, STIFFENING
from mmfilter.solvers.native.calls import call_scalar
from mmfilter.solvers.native.linalg import add_outer, cholesky, copy, set_identity
from mmfilter.solvers.native.workspace import Workspace


@kernel
def take_gradient(work: Workspace) -> None:
    problem = work.problem
    point = problem.point
    copy(problem.gradient, point.z, problem.size)
    for i in range(problem.count):
        add_scaled(problem.gradient, -point.weights[i] * point.residuals[i], problem.rows[i], problem.size)


@kernel
def weighted_curvature(work: Workspace, caution: float) -> None:
    """The law's own weights at a caution of 1. Less leans towards the true curvature; more adds damping."""
    problem = work.problem
    point = problem.point
    set_identity(problem.hessian, max(caution, 1.0), problem.size)
    for i in range(problem.count):
        curvature = point.weights[i]
        if caution < 1.0 and not problem.trusting:
            farther = point.residuals[i] * (1.0 + CURVATURE_PROBE)
            fall = curvature - call_scalar(problem.sensor.law.weight, farther, problem.shapes[i])
            curvature -= (1.0 - caution) * fall / CURVATURE_PROBE
        add_outer(problem.hessian, curvature, problem.rows[i], problem.size)
    if caution < 1.0 and work.constraints.enforced and not cholesky(problem.factor, problem.hessian, problem.size):
        _stiffen_across_held_rows(work)


@kernel
def _stiffen_across_held_rows(work: Workspace) -> None:
    """The true curvature need only be positive along a row that holds the point. Across it, this makes up."""
    problem, constraints, size = work.problem, work.constraints, work.problem.size
    stiffness = 0.0
    for i in range(problem.count):
        stiffness += problem.point.weights[i] * dot(problem.rows[i], problem.rows[i], size)
    for j in range(constraints.enforced):
        normal = constraints.gradients[j]
        if constraints.multipliers[j] != 0.0 and dot(normal, normal, size) > 0.0:
            add_outer(problem.hessian, STIFFENING * stiffness / dot(normal, normal, size), normal, size)


@kernel
def surrogate_curvature(work: Workspace, caution: float) -> None:
    """The curvature that the surrogate plugin asks for."""
    problem, size = work.problem, work.problem.size
    set_identity(problem.hessian, max(caution, 1.0), size)
    lumped = 0.0
    for i in range(problem.count):
        curvature = problem.point.weights[i]
        if work.has_curvature:
            curvature = call_scalar(work.curvature, curvature, problem.sensor.law.peaks[problem.channels[i]])
        if work.isotropic:
            lumped += curvature * dot(problem.jacobian[i], problem.jacobian[i], work.states)
        else:
            add_outer(problem.hessian, curvature, problem.rows[i], size)
    if work.isotropic:
        for i in range(work.states):
            add_outer(problem.hessian, lumped, work.record.root[i], size)
