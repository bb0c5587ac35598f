"""Recovery: following a lasting jump, whose readings a heavy-tailed law would reject as outliers for ever."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import dot
from mmfilter.backend.structs import Vector
from mmfilter.solvers.native.calls import differentiate
from mmfilter.solvers.native.linalg import add_to_root, combine_rows, copy, norm, orthogonalise, set_scaled
from mmfilter.solvers.native.measurement import channel_row
from mmfilter.solvers.native.prior import measure_deviations
from mmfilter.solvers.native.workspace import Workspace

SHORT_STREAK = 3.0
"""A channel agrees with the estimate only while its streak is shorter than this."""
SILENT_INTERVALS = 3.0
"""A channel that has been silent for this many of its own intervals confirms nothing."""
FIRST_WAIT = 10
"""A channel that was heard only once has no interval yet. It counts for this many times the patience."""
OVERLAP = 0.3
"""Two channels measure the same thing if the cosine of the angle between their rows is above this.

Several channels together measure what another does if the sine of its angle to their span is below this.
"""
MAX_ANGLE_DEVIATION = 1.0


@kernel
def recover_if_lost(work: Workspace) -> bool:
    """Inflates the covariance if a channel's streak has reached the patience and no others confirm the estimate.

    Returns whether it did. health.py counts the streaks.
    """
    problem, record = work.problem, work.record
    first = problem.sensor.first_channel
    for i in range(problem.channel_count):
        slot = first + problem.channels[i]
        if record.streaks[slot] < 0.5 * work.patience:
            record.unopposed[slot] = 0.0
        elif _has_same_offset(work, i):
            # Wait for a run of these, as the confirming channels may have a few outliers of their own.
            measure_deviations(work)
            record.unopposed[slot] = (
                0.0 if _others_confirm_estimate(work, problem.channels[i]) else record.unopposed[slot] + 1.0
            )
            if record.streaks[slot] >= work.patience and record.unopposed[slot] >= 0.5 * work.patience:
                _inflate_covariance(work)
                return True
    return False


@kernel
def _has_same_offset(work: Workspace, i: int) -> bool:
    problem = work.problem
    offset = work.record.offsets[problem.sensor.first_channel + problem.channels[i]]
    return bool(abs(problem.prior_residuals[i] * problem.scales[i] - offset) <= 0.5 * abs(offset))


@kernel
def _others_confirm_estimate(work: Workspace, channel: int) -> bool:
    """Tells whether the channels that agree with the estimate measure what this one does, and are not outvoted."""
    n, record = work.state_count, work.record
    target, basis = work.state, work.scratch_matrix  # borrowed as scratch
    _unit_direction(work, channel_row(work, channel), target)
    rank = votes = 0
    streak = record.streaks[work.problem.sensor.first_channel + channel]
    for s in range(work.sensor_count):
        sensor = work.sensors[s]
        if not sensor.is_linear and not differentiate(work, sensor.nonlinear, record.mean):
            continue
        for other in range(sensor.channel_count):
            if not _is_live(work, sensor.first_channel + other, streak):
                continue
            agrees = record.streaks[sensor.first_channel + other] < SHORT_STREAK
            _unit_direction(work, sensor.matrix[other], basis[rank])
            if abs(dot(basis[rank], target, n)) > OVERLAP:
                votes += 1 if agrees else -1
            orthogonalise(basis[rank], basis, rank, work.scratch, n)
            if agrees and rank < n and norm(basis[rank], n) > 1e-6:
                set_scaled(basis[rank], 1.0 / norm(basis[rank], n), basis[rank], n)
                rank += 1
    orthogonalise(target, basis, rank, work.scratch, n)
    # Half of a set of ranges also agrees with a mirror image, so against a nonlinear sensor a tie is not enough.
    return votes >= 1 - work.problem.sensor.is_linear and norm(target, n) < OVERLAP


@kernel
def _is_live(work: Workspace, slot: int, streak: float) -> bool:
    """Tells whether a channel has been heard recently enough to count."""
    record = work.record
    if math.isnan(record.intervals[slot]):
        return streak < FIRST_WAIT * work.patience
    return bool(record.header.time - record.heard[slot] <= SILENT_INTERVALS * record.intervals[slot])


@kernel
def _unit_direction(work: Workspace, row: Vector, out: Vector) -> None:
    """Normalises a channel's row in units of the states' deviations, so that angles between rows are unit-free."""
    for i in range(work.state_count):
        out[i] = row[i] * max(work.deviations[i], 1e-100)
    length = norm(out, work.state_count)
    if length > 0.0:
        set_scaled(out, 1.0 / length, out, work.state_count)


@kernel
def _inflate_covariance(work: Workspace) -> None:
    """Adds to each state the variance that would explain the offsets by itself, and ends the sensor's streaks."""
    problem, record, n = work.problem, work.record, work.state_count
    root, sensor = record.root, problem.sensor
    for i in range(n):
        copy(work.scratch_matrix[i], root[i], n)
        for j in range(n):
            root[i, j] = 0.0
    for channel in range(sensor.channel_count):
        slot = sensor.first_channel + channel
        if record.streaks[slot] >= 0.5 * work.patience:
            _inflate_along(work, channel_row(work, channel), abs(record.offsets[slot]))
        record.streaks[slot] = record.outlier_bits[slot] = record.outlier_counts[slot] = 0.0
    add_to_root(root, work.scratch_matrix, work.scratch, n)


@kernel
def _inflate_along(work: Workspace, row: Vector, offset: float) -> None:
    """Sets the added deviation for the states that the row reads, and for those correlated with them.

    The old root is in `work.scratch_matrix`.
    """
    n, root, direction = work.state_count, work.record.root, work.scratch
    combine_rows(direction, row, work.scratch_matrix, n, n)
    variance, squared_norm = dot(direction, direction, n), dot(row, row, n)
    for i in range(n):
        gain = abs(dot(work.scratch_matrix[i], direction, n)) / variance if variance > 0.0 else 0.0
        deviation = offset * max(gain, abs(row[i]) / squared_norm if squared_norm > 0.0 else 0.0)
        root[i, i] = max(root[i, i], min(deviation, MAX_ANGLE_DEVIATION if work.model.is_wrapped[i] else math.inf))
