"""Filters a whole log at once, into a `Batch` of estimates."""

import contextlib
from collections.abc import Iterator

import numpy as np

from mmfilter.arrays import Array
from mmfilter.errors import MMFilterError
from mmfilter.filtering.counters import warn_of_batch
from mmfilter.filtering.engine import Engine, is_overflow
from mmfilter.filtering.readings import Reading, Readings
from mmfilter.filtering.stamps import CONFIRMATIONS, longest_gap
from mmfilter.filtering.timeline import Timeline
from mmfilter.results import Track
from mmfilter.solvers import codes
from mmfilter.solvers.native.workspace import Batch


def filter_log(engine: Engine, readings: Readings, quiet: bool = False) -> Batch:
    """Returns the estimates that `step` would give for the readings, one by one, from the prior."""
    if _is_in_order(engine, readings):
        batch = new_batch(engine, readings.times)
        try:
            filter_sorted(engine, readings, batch)
        except MMFilterError as error:
            if not is_overflow(error):  # the timeline starts again after a gap that is too long to predict across
                raise
        else:
            if not quiet:
                warn_of_batch(batch)
            return batch
    batch = new_batch(engine, readings.times)
    _filter_through_timeline(engine, readings, batch, Timeline(engine, quiet))
    return batch


def filter_sorted(engine: Engine, readings: Readings, batch: Batch) -> None:
    """Fills the batch. Once the first state is known, the kernels do all the remaining rows in one call."""
    with _attached(engine, batch):
        engine.record[:] = engine.prior
        while batch.next_row < batch.length and not batch.has_priors and engine.initializer.is_pending():
            engine.fuse(engine.record, readings.row(batch.next_row, engine.layout.channel_counts))
            engine.run(codes.STORE_ROW)
        if batch.next_row < batch.length:
            load_readings(engine, readings, batch)
            engine.run(codes.RUN_BATCH)


def new_batch(engine: Engine, times: Array) -> Batch:
    layout, length = engine.layout, len(times)
    n, m = len(layout.states), max(layout.channel_counts)
    return Batch(
        length=length,
        times=times,
        means=np.empty((length, n)),
        covariances=np.empty((length, n * n)),
        weights=np.empty((length, m)),
        residuals=np.empty((length, m)),
        codes=np.empty((length, codes.FLAG_COLUMNS + len(layout.constraints)), dtype=np.int16),
    )


def load_readings(engine: Engine, readings: Readings, batch: Batch) -> None:
    """Gives the batch its inputs, with each sensor's values converted."""
    batch.values = readings.values.copy() if engine.has_conversions else readings.values
    for sensor in np.unique(readings.sensors).tolist() if engine.has_conversions else ():
        own = readings.of_sensor(sensor), slice(engine.layout.channel_counts[sensor])
        batch.values[own] = engine.convert(batch.values[own], sensor)
    batch.sensors, batch.has_sensors = readings.sensors, len(readings.sensors) > 1
    if readings.variances is not None:
        batch.variances, batch.has_variances = readings.variances, True
    if readings.matrices is not None:
        batch.matrices, batch.has_matrices = readings.matrices.reshape(batch.length, -1), True
    if readings.controls is not None:
        batch.controls, batch.has_controls = readings.controls, True
    reading = engine.work.reading
    reading.sensor = int(readings.sensors[0])
    reading.has_variances, reading.has_matrix = batch.has_variances, batch.has_matrices


def as_track(engine: Engine, batch: Batch) -> Track:
    n = len(engine.layout.states)
    covariances = batch.covariances.reshape(batch.length, n, n)
    return Track(batch.times, batch.means, covariances, batch.weights, batch.residuals, batch.codes, engine.layout)


@contextlib.contextmanager
def _attached(engine: Engine, batch: Batch) -> Iterator[None]:
    """Lets the kernels use the batch, and puts the row's number on any error."""
    engine.work.batch = batch
    try:
        yield
    except MMFilterError as error:
        raise type(error)(f"row {batch.next_row}: {error}") from error.__cause__
    finally:
        engine.work.batch = Batch()


@np.errstate(over="ignore")
def _is_in_order(engine: Engine, readings: Readings) -> bool:
    """Tells whether the timeline would fuse every row just as it comes, so that it can be skipped."""
    times, config = readings.times, engine.config
    if (times[1:] < times[:-1]).any():
        return False
    # The rows after a long gap confirm it. So only a gap before one of the last stamps can stay unconfirmed.
    row = len(times)
    for _ in range(CONFIRMATIONS - 1):
        row = int(np.searchsorted(times, times[row - 1])) if row else 0
        if not row:
            break
        span, intervals = times[row - 1] - times[0], int(np.count_nonzero(times[1:row] != times[: row - 1]))
        if times[row] - times[row - 1] > longest_gap(config.history, config.max_gap, span, intervals):
            return False
    ties = np.flatnonzero(times[1:] == times[:-1])
    return not len(ties) or bool((np.diff(readings.ranks())[ties] >= 0).all())


def _filter_through_timeline(engine: Engine, readings: Readings, batch: Batch, timeline: Timeline) -> None:
    layout, batch.times = engine.layout, readings.times.copy()
    set_aside: list[tuple[Reading, int]] = []
    with _attached(engine, batch):
        for row in range(batch.length):
            batch.next_row, reading = row, readings.row(row, layout.channel_counts)
            records, answered = timeline.submit(reading), [(reading, row)]
            if len(records) > 1:  # this row confirmed some that were set aside, and they now get their estimates
                answered = sorted([*set_aside[1 - len(records) :], *answered], key=lambda pair: pair[0].rank)
            elif layout.integer(records[0], "status") in (codes.HELD, codes.TOO_LATE):
                set_aside.append((reading, row))
            for (_, place), record in zip(answered, records, strict=True):
                engine.record[:], batch.next_row, batch.times[place] = record, place, record[layout.header["time"]]
                engine.run(codes.STORE_ROW)
    timeline.drop_set_aside()
