"""The two covariance rules. Both take the channels in turn and update the root, so P stays a covariance."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import dot
from mmfilter.solvers.native.calls import call_scalar
from mmfilter.solvers.native.linalg import shrink_along
from mmfilter.solvers.native.posterior import channel_posterior
from mmfilter.solvers.native.predict import flatten_root
from mmfilter.solvers.native.workspace import Workspace

KNOWN_EXACTLY = 1e-100
"""A channel's prior variance, in scales squared, below which a reading changes nothing."""


@kernel
def update_root(work: Workspace) -> None:
    problem, size = work.problem, work.problem.size
    point, law, header = problem.point, problem.sensor.law, work.record.header
    innovations = problem.trial.residuals
    for i in range(problem.count):  # as the tangent at the estimate has them
        innovations[i] = point.residuals[i] + dot(problem.rows[i], point.z, size)
    header.log_evidence = 0.0
    for i in range(problem.count):
        row = problem.rows[i]
        variance = dot(row, row, size)
        if not variance > KNOWN_EXACTLY:
            header.log_evidence -= 0.5 * call_scalar(law.penalty, innovations[i], problem.shapes[i])
            continue
        if work.moments:
            pull, kept, log_evidence = channel_posterior(
                law, problem.channels[i], innovations[i], variance, work.vector
            )
            header.log_evidence += log_evidence
            for later in range(i + 1, problem.count):
                innovations[later] -= pull * dot(problem.rows[later], row, size)
        else:
            noise = equivalent_variance(work, i)
            kept = noise / (variance + noise)
        amount = (1.0 - math.sqrt(kept)) / variance
        shrink_along(work.record.root, 0, work.states, row, amount, work.vector, size)
        shrink_along(problem.rows, i + 1, problem.count, row, amount, work.vector, size)
    for j in range(work.constraints.equalities):  # or rounding would pass for freedom in the next step
        flatten_root(work, work.constraints.equality_rows[j], work.constraints.equality_rows[j])


@kernel
def equivalent_variance(work: Workspace, i: int) -> float:
    """The variance of the Gaussian that costs what the law costs at the estimate."""
    problem = work.problem
    law, residual = problem.sensor.law, problem.point.residuals[i]
    variance: float = 1.0 / problem.point.weights[i]
    if abs(residual) > 1e-6:
        variance = residual * residual / call_scalar(law.penalty, residual, problem.shapes[i])
    return max(variance, law.least_variance)


@kernel
def square_root_out(work: Workspace) -> bool:
    """Fills in the covariance from its root. False if it overflowed."""
    root, covariance, n = work.record.root, work.record.covariance, work.states
    trace = 0.0
    for i in range(n):
        for j in range(i + 1):
            covariance[i, j] = covariance[j, i] = dot(root[i], root[j], n)
        trace += covariance[i, i]
    return trace < math.inf
