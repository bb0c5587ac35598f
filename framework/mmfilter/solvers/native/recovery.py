"""Following a lasting jump, which a heavy-tailed law would take for outliers for ever."""

import math

from mmfilter.backend.jit import kernel
from mmfilter.backend.simd import dot
from mmfilter.backend.structs import Vector
from mmfilter.solvers.native.calls import differentiate
from mmfilter.solvers.native.linalg import absorb_columns, combine_rows, copy, norm, remove_components, set_scaled
from mmfilter.solvers.native.measurement import sensor_row
from mmfilter.solvers.native.predict import measure_spreads
from mmfilter.solvers.native.workspace import Workspace

DISAGREEMENT = 4.0
"""An innovation beyond this many deviations disagrees, if the estimate then also discounts it."""
DISCOUNTED = 0.5
DRIFT = 0.25
"""The share by which an innovation may differ from the last, beyond noise, and still be steady."""
LAPSE = 2.0
"""What a sample that breaks the pattern takes off a streak. A stray outlier does not end one."""
DOUBTFUL = 3.0
"""A channel with a streak this long no longer vouches for the estimate."""
SILENCE = 3.0
"""Nor does one that has been silent for this many of its own intervals."""
FORGETTING = 0.98
"""Its interval is the longest lately, as readings may come in bursts."""
LONG_WAIT = 10
"""One that was heard only once has no interval, and vouches for this many patiences."""
OVERLAP = 0.3
"""The cosine above which two channels see the same thing, and the sine below which one is covered."""
WIDEST_ANGLE = 1.0


@kernel
def watch_channels(work: Workspace) -> None:
    """Counts, for each channel, how long it has disagreed steadily."""
    problem, record = work.problem, work.record
    for i in range(problem.count):
        channel = problem.channels[i]
        slot = problem.sensor.first_channel + channel
        if record.header.time != record.heard[slot]:
            interval = record.header.time - record.heard[slot]  # NaN when first heard
            longest = FORGETTING * record.intervals[slot]
            record.intervals[slot] = longest if longest > interval else interval
            record.heard[slot] = record.header.time
        streak, surprise = record.streaks[slot], abs(record.innovations[channel])
        if surprise > DISAGREEMENT and record.weights[channel] < DISCOUNTED:
            offset = problem.innovations[i] * problem.scales[i]
            allowed = abs(offset) * max(DRIFT, DISAGREEMENT / surprise)
            if streak == 0.0 or abs(offset - record.offsets[slot]) <= allowed:
                record.offsets[slot] = offset
                record.streaks[slot] = streak + 1.0
                continue
        record.streaks[slot] = max(0.0, streak - LAPSE)


@kernel
def recover_if_lost(work: Workspace) -> bool:
    """Reopens the covariance if one of this reading's channels is out of patience and nothing speaks against it."""
    problem, record = work.problem, work.record
    first = problem.sensor.first_channel
    for i in range(problem.count):
        slot = first + problem.channels[i]
        if record.streaks[slot] < 0.5 * work.patience:
            record.unopposed[slot] = 0.0
        elif _still_disagrees(work, i):
            # A voucher that falters for a few samples must not open the door.
            measure_spreads(work)
            record.unopposed[slot] = 0.0 if _is_vouched_for(work, problem.channels[i]) else record.unopposed[slot] + 1.0
            if record.streaks[slot] >= work.patience and record.unopposed[slot] >= 0.5 * work.patience:
                _reopen(work)
                return True
    return False


@kernel
def _still_disagrees(work: Workspace, i: int) -> bool:
    problem = work.problem
    offset = work.record.offsets[problem.sensor.first_channel + problem.channels[i]]
    return bool(abs(problem.innovations[i] * problem.scales[i] - offset) <= 0.5 * abs(offset))


@kernel
def _is_vouched_for(work: Workspace, channel: int) -> bool:
    """Whether channels that agree with the estimate see what this one sees, and are not outnumbered."""
    n, record = work.states, work.record
    target, basis = work.state, work.matrix
    _unit_direction(work, sensor_row(work, channel), target)
    rank = margin = 0
    streak = record.streaks[work.problem.sensor.first_channel + channel]
    for s in range(work.sensor_count):
        sensor = work.sensors[s]
        if not sensor.linear and not differentiate(work, sensor.mapping, record.mean):
            continue
        for other in range(sensor.channels):
            if not _is_live(work, sensor.first_channel + other, streak):
                continue
            agrees = record.streaks[sensor.first_channel + other] < DOUBTFUL
            _unit_direction(work, sensor.matrix[other], basis[rank])
            if abs(dot(basis[rank], target, n)) > OVERLAP:
                margin += 1 if agrees else -1
            remove_components(basis[rank], basis, rank, work.vector, n)
            if agrees and rank < n and norm(basis[rank], n) > 1e-6:
                set_scaled(basis[rank], 1.0 / norm(basis[rank], n), basis[rank], n)
                rank += 1
    remove_components(target, basis, rank, work.vector, n)
    # Half of a set of ranges also agrees with a mirror image, so there a tie is not enough.
    return margin >= 1 - work.problem.sensor.linear and norm(target, n) < OVERLAP


@kernel
def _is_live(work: Workspace, slot: int, streak: float) -> bool:
    record = work.record
    if math.isnan(record.intervals[slot]):
        return streak < LONG_WAIT * work.patience
    return bool(record.header.time - record.heard[slot] <= SILENCE * record.intervals[slot])


@kernel
def _unit_direction(work: Workspace, row: Vector, out: Vector) -> None:
    """A channel's row in units of the states' deviations, so that angles between rows mean something."""
    for i in range(work.states):
        out[i] = row[i] * max(work.spreads[i], 1e-100)
    length = norm(out, work.states)
    if length > 0.0:
        set_scaled(out, 1.0 / length, out, work.states)


@kernel
def _reopen(work: Workspace) -> None:
    """Adds to each state the variance that would explain the disagreement by itself."""
    problem, record, n = work.problem, work.record, work.states
    root, sensor = record.root, problem.sensor
    for i in range(n):
        copy(work.matrix[i], root[i], n)
        for j in range(n):
            root[i, j] = 0.0
    for channel in range(sensor.channels):
        slot = sensor.first_channel + channel
        if record.streaks[slot] >= 0.5 * work.patience:
            _widen_for(work, sensor_row(work, channel), abs(record.offsets[slot]))
        record.streaks[slot] = 0.0
    absorb_columns(root, work.matrix, work.vector, n)


@kernel
def _widen_for(work: Workspace, row: Vector, offset: float) -> None:
    """Widens the states that the row reads, and those that the old root, in `work.matrix`, ties to them."""
    n, root, direction = work.states, work.record.root, work.vector
    combine_rows(direction, row, work.matrix, n, n)
    variance, reach = dot(direction, direction, n), dot(row, row, n)
    for i in range(n):
        gain = abs(dot(work.matrix[i], direction, n)) / variance if variance > 0.0 else 0.0
        width = offset * max(gain, abs(row[i]) / reach if reach > 0.0 else 0.0)
        root[i, i] = max(root[i, i], min(width, WIDEST_ANGLE if work.motion.wraps[i] else math.inf))
