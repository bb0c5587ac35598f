"""The smoother's two passes over a whole log: linearising about a trajectory, and solving the linear problem."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import add_scaled, dot
from mmfilter.solvers.codes import DONE, MOTION_FAILED, SENSOR_FAILED
from mmfilter.solvers.native.covariance import equivalent_variance
from mmfilter.solvers.native.linalg import absorb_columns, combine_rows, copy, fill, set_identity, shrink_along, wrap
from mmfilter.solvers.native.measurement import load_reading
from mmfilter.solvers.native.posterior import channel_posterior
from mmfilter.solvers.native.predict import move
from mmfilter.solvers.native.step import load_row, move_to_point, report_channels
from mmfilter.solvers.native.workspace import Chain, Workspace


@kernel
def linearise_chain(work: Workspace) -> int:
    """Fills in each row's motion from the row before, and its channels, about `batch.means`."""
    batch, problem, n = work.batch, work.problem, work.states
    problem.size = 0
    for row in range(batch.length):
        batch.next = row
        load_row(work)
        if row and not _link(work, row):
            return MOTION_FAILED
        copy(work.record.mean, batch.means[row], n)
        problem.sensor = work.sensors[work.reading.sensor]
        if not (load_reading(work) and move_to_point(work)):
            return SENSOR_FAILED
        _store_channels(work, row)
    return DONE


@kernel
def _link(work: Workspace, row: int) -> bool:
    chain, motion, mean, n = work.chain, work.motion, work.record.mean, work.states
    work.record.header.time = work.batch.times[row - 1]
    dt = work.reading.time - work.record.header.time
    if dt != 0.0 and not move(work, dt):
        return False
    for i in range(n):
        gap = mean[i] - work.batch.means[row, i]
        chain.gaps[row, i] = wrap(gap) if chain.angles[i] else gap
        if dt != 0.0:  # otherwise they stay the identity and zero
            copy(chain.transitions[row * n + i], motion.transition[i], n)
            copy(chain.noise_roots[row * n + i], motion.noise_root[i], n)
    return True


@kernel
def _store_channels(work: Workspace, row: int) -> None:
    chain, problem = work.chain, work.problem
    fill(chain.weights[row], 0.0, work.widest)
    for i in range(problem.count):
        copy(chain.rows[row * chain.width + i], problem.jacobian[i], work.states)
        chain.residuals[row, i] = problem.point.residuals[i]
        chain.weights[row, i] = _precision(work, row, i) if chain.for_covariance else problem.point.weights[i]
    report_channels(work)
    copy(work.batch.weights[row], work.record.weights, work.widest)
    copy(work.batch.residuals[row], work.record.residuals, work.widest)


@kernel
def _precision(work: Workspace, row: int, i: int) -> float:
    """What a channel tells, by the covariance rule. For `moments` its prior is all the rest of the log."""
    problem, n = work.problem, work.states
    if not work.moments:
        return 1.0 / equivalent_variance(work, i)
    slope, weight, variance = problem.jacobian[i], problem.point.weights[i], 0.0
    for j in range(n):
        variance += slope[j] * dot(work.chain.covariances[row * n + j], slope, n)
    others = max(1e-6, variance / max(1.0 - variance * weight, 1e-8))
    innovation = problem.point.residuals[i] * (1.0 + others * weight)
    kept = channel_posterior(problem.sensor.law, problem.channels[i], innovation, others, work.vector)[1]
    return max(0.0, (1.0 / kept - 1.0) / others)


@kernel
def solve_chain(chain: Chain, length: int, n: int) -> None:
    """A square-root smoother that inverts nothing, so any covariance may be singular.

    Row k's shift is its prediction plus root z_k, with z_k standard normal. The forward pass finds
    z_k = center + coupling z_(k+1) + spread e, and the backward pass substitutes.
    """
    for i in range(n):
        copy(chain.roots[i], chain.noise_roots[i], n)
    copy(chain.shifts[0], chain.gaps[0], n)
    for row in range(length):
        _condition(chain, row, n)
        _couple(chain, row, row + 1 < length, n)
    fill(chain.later, 0.0, n)
    for row in range(length - 1, -1, -1):
        center = chain.centers[row]
        for i in range(n):
            center[i] += dot(chain.couplings[row * n + i], chain.later, n)
        copy(chain.later, center, n)
        for i in range(n):
            chain.shifts[row, i] += dot(chain.roots[row * n + i], center, n)
        if chain.for_covariance:
            _carry_covariance_back(chain, row, n)


@kernel
def _condition(chain: Chain, row: int, n: int) -> None:
    """Takes in the row's weighted residuals: z = center + factor z', with z' standard normal."""
    center, factor, slope, direction = chain.centers[row], chain.factor, chain.slope, chain.direction
    fill(center, 0.0, n)
    for i in range(n):
        fill(factor[i], 0.0, n)
    set_identity(factor, 1.0, n)
    for j in range(chain.width):
        weight, line = chain.weights[row, j], chain.rows[row * chain.width + j]
        if weight == 0.0:
            continue
        fill(slope, 0.0, n)
        for i in range(n):
            add_scaled(slope, line[i], chain.roots[row * n + i], n)
        combine_rows(direction, slope, factor, n, n)
        miss = chain.residuals[row, j] - dot(line, chain.shifts[row], n) - dot(slope, center, n)
        total = 1.0 + weight * dot(direction, direction, n)
        for i in range(n):
            center[i] += weight * miss / total * dot(factor[i], direction, n)
        shrink_along(factor, 0, n, direction, weight / (total + math.sqrt(total)), slope, n)


@kernel
def _couple(chain: Chain, row: int, has_next: bool, n: int) -> None:
    """Triangularises the joint root of the next row's state and this row's z."""
    joint, extra, slope = chain.joint, chain.extra, chain.slope
    for i in range(2 * n):
        fill(joint[i], 0.0, 2 * n)
        fill(extra[i], 0.0, 2 * n)
    for i in range(n):
        copy(extra[n + i], chain.factor[i], n)
        if has_next:
            transition = chain.transitions[(row + 1) * n + i]
            fill(slope, 0.0, n)
            for j in range(n):
                add_scaled(slope, transition[j], chain.roots[row * n + j], n)
            combine_rows(extra[i], slope, chain.factor, n, n)
            copy(joint[i], chain.noise_roots[(row + 1) * n + i], n)
            moved = dot(transition, chain.shifts[row], n) + dot(slope, chain.centers[row], n)
            chain.shifts[row + 1, i] = chain.gaps[row + 1, i] + moved
    absorb_columns(joint, extra, slope, 2 * n)
    for i in range(n):
        if has_next:
            copy(chain.roots[(row + 1) * n + i], joint[i], n)
        copy(chain.couplings[row * n + i], joint[n + i], n)
        for j in range(n):
            chain.spreads[row * n + i, j] = joint[n + i, n + j]


@kernel
def _carry_covariance_back(chain: Chain, row: int, n: int) -> None:
    """`factor` holds a root of the covariance of the next row's z, and then of this row's."""
    for i in range(n):
        combine_rows(chain.extra[i], chain.couplings[row * n + i], chain.factor, n, n)
    for i in range(n):
        copy(chain.factor[i], chain.spreads[row * n + i], n)
    absorb_columns(chain.factor, chain.extra, chain.slope, n)
    for i in range(n):
        combine_rows(chain.extra[i], chain.roots[row * n + i], chain.factor, n, n)
        for j in range(i + 1):
            product = dot(chain.extra[i], chain.extra[j], n)
            chain.covariances[row * n + i, j] = chain.covariances[row * n + j, i] = product
