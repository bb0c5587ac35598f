"""A whole log at once."""

from __future__ import annotations

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig
from mmfilter.errors import MMFilterError
from mmfilter.filtering.counters import warn_of_batch
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Reading, Readings
from mmfilter.filtering.timeline import Timeline, longest_gap
from mmfilter.results import Track
from mmfilter.solvers import codes
from mmfilter.solvers.native.workspace import Batch


def new_batch(engine: Engine, times: Array) -> Batch:
    layout, length = engine.layout, len(times)
    n, widest = len(layout.states), max(layout.channel_counts)
    return Batch(
        length=length,
        times=times,
        means=np.empty((length, n)),
        covariances=np.empty((length, n * n)),
        weights=np.empty((length, widest)),
        residuals=np.empty((length, widest)),
        codes=np.empty((length, codes.FLAG_COLUMNS + len(layout.constraints)), dtype=np.int16),
    )


def fill_batch(engine: Engine, config: EstimatorConfig, readings: Readings, quiet: bool = False) -> Batch:
    """The estimates that `step` would give, one by one. An orderly log never leaves the compiled loop."""
    batch = new_batch(engine, readings.times)
    if _is_orderly(readings, config):
        engine.run(readings, batch)
        if not quiet:
            warn_of_batch(batch)
    else:
        timeline = Timeline(engine, config.history, config.max_gap)
        timeline.tally.quiet = quiet
        batch.times = _run_through_timeline(engine, timeline, readings, batch)
    return batch


def as_track(engine: Engine, batch: Batch) -> Track:
    n = len(engine.layout.states)
    covariances = batch.covariances.reshape(batch.length, n, n)
    return Track(batch.times, batch.means, covariances, batch.weights, batch.residuals, batch.codes, engine.layout)


def _is_orderly(readings: Readings, config: EstimatorConfig) -> bool:
    """Whether the timeline would fuse the rows just as they come. Later rows confirm any gap but the last two."""
    times = readings.times
    if (times[1:] < times[:-1]).any():
        return False
    row = len(times)
    for _ in range(2):
        row = int(np.searchsorted(times, times[row - 1])) if row else 0
        if not row:
            break
        intervals = int(np.count_nonzero(times[1:row] != times[: row - 1]))
        if times[row] - times[row - 1] > longest_gap(
            config.history, config.max_gap, times[row - 1] - times[0], intervals
        ):
            return False
    ties = np.flatnonzero(times[1:] == times[:-1])
    return not len(ties) or bool((np.diff(readings.ranks())[ties] >= 0).all())


def _run_through_timeline(engine: Engine, timeline: Timeline, readings: Readings, batch: Batch) -> Array:
    layout, times = engine.layout, readings.times.copy()
    set_aside: list[tuple[Reading, int]] = []
    for row in range(batch.length):
        reading = readings.row(row, layout.channel_counts)
        try:
            records = timeline.submit(reading)
        except MMFilterError as error:
            raise type(error)(f"row {row}: {error}") from error.__cause__
        answered = [(reading, row)]
        if len(records) > 1:  # the rows that were waiting to be confirmed get their estimates after all
            answered = sorted([*set_aside[1 - len(records) :], *answered], key=lambda pair: pair[0].rank)
        elif layout.integer(records[0], "status") in (codes.HELD, codes.TOO_LATE):
            set_aside.append((reading, row))
        for (_, place), record in zip(answered, records, strict=True):
            engine.store(record, batch, place)
            times[place] = record[layout.header["time"]]
    timeline.dismiss_suspects()
    return times
