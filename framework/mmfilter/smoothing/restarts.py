"""Gives the smoother a better first trajectory where the filter had lost the track.

The smoother only descends to the nearest minimum. From the lost track, it would reject the same good readings.
"""

from collections.abc import Sequence

import numpy as np

from mmfilter.arrays import Array, wrapped
from mmfilter.filtering.challenges import Restart
from mmfilter.solvers import codes
from mmfilter.solvers.native.tables import Batch


def mend_lost_stretches(batch: Batch, restarts: Sequence[Restart], angles: list[int]) -> dict[int, Array]:
    """Replaces the lost track's means by the winning challenger's, and carries the change back to where it went wrong.

    Returns the rows at which the state may really have jumped, each with deviations that allow the jump.
    """
    jumps, floor, statuses = {}, 0, batch.codes[:, codes.STATUS_COLUMN]
    for restart in restarts:
        first, end = restart.first - 1, restart.first - 1 + len(restart.means)
        if end > batch.length or not np.array_equal(batch.means[end - 1], restart.means[-1]):
            continue  # the clock started again, so that steps and rows no longer match
        change = restart.means[0] - restart.lost_mean
        change[angles] = wrapped(change[angles])
        batch.means[first:end] = restart.means
        if restart.wrong_since is None:
            start = max(1, _start_of_low_weights(batch, floor, first, end - 1))
            batch.means[start:first] += change
            jumps[start] = np.abs(change) + np.sqrt(batch.covariances[end - 1, :: len(change) + 1])
        else:
            start = restart.wrong_since - 1
            batch.means[start:first] = restart.means[0]
        statuses[start:end], floor = codes.OK, end
    return jumps


def _start_of_low_weights(batch: Batch, floor: int, first: int, last: int) -> int:
    """Returns the row, from `floor` to `first`, since which the last row's sensor has had a channel at a low weight."""
    sensors, present, start = batch.codes[:, codes.SENSOR_COLUMN], ~np.isnan(batch.weights[last]), first
    for row in range(first - 1, floor - 1, -1):
        weights = batch.weights[row, present]
        if sensors[row] == sensors[last] and not np.isnan(weights).all():
            if np.nanmin(weights) >= 0.5:
                break
            start = row
    return start
