"""Decides whether each channel agrees with the estimate. Recovery, `Estimator` and the nodes all use this verdict.

A channel is DISAGREEING once more than half of its recent readings were outliers, until a quarter or fewer are.
It is OVERRULED if it has also been off by a steady amount for longer than the patience. Recovery would have
followed it by then, if other channels had not confirmed the estimate.
"""

from mmfilter.backend.jit import kernel
from mmfilter.solvers import outliers
from mmfilter.solvers.codes import AGREEING, DISAGREEING, OVERRULED
from mmfilter.solvers.native.workspace import Record, Workspace
from mmfilter.solvers.outliers import RECENT_READINGS

FAR_OFF, LOW_WEIGHT = 4.0, 0.5
"""A reading adds to a streak only if its normalised innovation is above the first and its weight below the second."""
DRIFT = 0.25
"""An offset is steady if it differs from the last one by no more than this share, or by no more than noise."""
STREAK_PENALTY = 2.0
"""Any other reading takes this off the streak, so that one stray reading does not end it."""
INTERVAL_DECAY = 0.98
"""Readings may come in bursts, so a channel's interval is the longest one seen, shrunk by this at each reading."""

is_outlier = kernel(outliers.is_outlier)


@kernel
def update_health(work: Workspace) -> None:
    """Takes the reading that was just fused into its channels' health."""
    problem, record = work.problem, work.record
    for i in range(problem.channel_count):
        channel = problem.channels[i]
        slot = problem.sensor.first_channel + channel
        _count_outlier(record, slot, int(is_outlier(record.weights[channel], record.innovations[channel])))
        if work.patience:
            _update_interval(record, slot)
            _update_streak(record, slot, channel, problem.prior_residuals[i] * problem.scales[i])
        limit = RECENT_READINGS // 2 if record.health[slot] == AGREEING else RECENT_READINGS // 4
        record.health[slot] = DISAGREEING if record.outlier_counts[slot] > limit else AGREEING
        if work.patience and record.streaks[slot] > work.patience:
            record.health[slot] = OVERRULED


@kernel
def _count_outlier(record: Record, slot: int, newest: int) -> None:
    bits = int(record.outlier_bits[slot]) << 1 | newest
    oldest = bits >> RECENT_READINGS
    record.outlier_bits[slot] = bits - (oldest << RECENT_READINGS)
    record.outlier_counts[slot] += newest - oldest


@kernel
def _update_interval(record: Record, slot: int) -> None:
    if record.header.time != record.heard[slot]:
        interval = record.header.time - record.heard[slot]  # NaN at the channel's first reading
        longest = INTERVAL_DECAY * record.intervals[slot]
        record.intervals[slot] = longest if longest > interval else interval
        record.heard[slot] = record.header.time


@kernel
def _update_streak(record: Record, slot: int, channel: int, offset: float) -> None:
    streak, innovation = record.streaks[slot], abs(record.innovations[channel])
    if innovation > FAR_OFF and record.weights[channel] < LOW_WEIGHT:
        allowed = abs(offset) * max(DRIFT, FAR_OFF / innovation)
        if streak == 0.0 or abs(offset - record.offsets[slot]) <= allowed:
            record.offsets[slot], record.streaks[slot] = offset, streak + 1.0
            return
    record.streaks[slot] = max(0.0, streak - STREAK_PENALTY)
