"""Smooths a log: filters it, optimises the whole trajectory from there, and makes every state exactly feasible."""

import dataclasses
import logging

import numpy as np
from numpy.typing import NDArray

from mmfilter.arrays import Array
from mmfilter.errors import MeasurementError
from mmfilter.filtering.batch import as_track, filter_log, filter_sorted, new_batch
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Readings
from mmfilter.results import Track
from mmfilter.smoothing.trajectory import Trajectory
from mmfilter.solvers import codes
from mmfilter.solvers.native.workspace import Batch

logger = logging.getLogger("mmfilter")

_PARTS = ("times", "means", "covariances", "weights", "residuals", "codes")


def smooth_log(engine: Engine, readings: Readings) -> Track:
    """The rows may come in any order, which the track keeps. A row that the filter set aside is not smoothed."""
    order = readings.sorting_order()
    batch = filter_log(engine, readings.take(order))
    statuses = batch.codes[:, codes.STATUS_COLUMN]
    if (statuses < codes.WAITING).any():
        kept = np.flatnonzero(statuses <= codes.WAITING)
        part = _rows_of(batch, kept)
        _smooth_in_place(engine, readings.take(order[kept]), part)
        for name in _PARTS:
            getattr(batch, name)[kept] = getattr(part, name)
    return as_track(engine, _rows_of(batch, np.argsort(order)))


def _rows_of(batch: Batch, rows: NDArray[np.intp]) -> Batch:
    return Batch(length=len(rows), **{name: getattr(batch, name)[rows] for name in _PARTS})


def _smooth_in_place(engine: Engine, readings: Readings, batch: Batch) -> None:
    statuses = batch.codes[:, codes.STATUS_COLUMN]
    started = int(np.argmax(statuses < codes.WAITING))
    batch.means[:started], batch.covariances[:started] = batch.means[started], batch.covariances[started]
    jumps = dict(_backdate_jump(batch, row) for row in np.flatnonzero(statuses == codes.RECOVERED).tolist())

    trajectory = Trajectory(engine, readings, batch, jumps)
    passes, unconverged = trajectory.optimise()
    if not np.isfinite(batch.means).all():
        raise MeasurementError("the smoothed trajectory overflowed")
    projected = _project(engine, readings, batch, trajectory.covariances(by_rule=False))
    batch.covariances[:] = trajectory.covariances(by_rule=True)

    statuses[:] = np.where(np.isnan(batch.weights).all(axis=1), codes.PREDICTED, codes.OK)
    statuses[list(jumps)] = codes.RECOVERED
    statuses[unconverged] = codes.MAX_ITERATIONS
    statuses[projected >= codes.MAX_ITERATIONS] = projected[projected >= codes.MAX_ITERATIONS]
    batch.codes[:, codes.ITERATIONS_COLUMN] = passes
    if failed := int(np.count_nonzero(statuses >= codes.MAX_ITERATIONS)):
        logger.warning("%d of %d smoothed states did not converge or are infeasible.", failed, batch.length)


def _backdate_jump(batch: Batch, recovered: int) -> tuple[int, Array]:
    """Moves a jump that the filter followed late, at the row `recovered`, back to the row at which it happened.

    That is where the sensor's run of low weights began. Returns the row, and the deviations that allow the jump.
    """
    sensors, start = batch.codes[:, codes.SENSOR_COLUMN], recovered
    present = ~np.isnan(batch.weights[recovered])
    for row in range(recovered - 1, 0, -1):
        weights = batch.weights[row, present]
        if sensors[row] == sensors[recovered] and not np.isnan(weights).all():
            if np.nanmin(weights) >= 0.5:
                break
            start = row
    jump = batch.means[recovered] - batch.means[recovered - 1]
    batch.means[start:recovered] += jump
    return start, np.abs(jump) + np.sqrt(batch.covariances[recovered, :: len(jump) + 1])


def _project(engine: Engine, readings: Readings, batch: Batch, covariances: Array) -> NDArray[np.int16]:
    """Projects each state onto the constraints, which ADMM meets only approximately. Returns the statuses.

    The projection is a filter step without a reading, from the smoothed state as its prior.
    """
    projection = new_batch(engine, batch.times)
    projection.means[:], projection.covariances[:], projection.has_priors = batch.means, covariances, True
    nothing = dataclasses.replace(readings, values=np.full_like(readings.values, np.nan), variances=None)
    filter_sorted(engine, nothing, projection)
    batch.means[:] = projection.means
    if engine.system.constraints.names:
        batch.codes[:, codes.SOLVER_COLUMN] = projection.codes[:, codes.SOLVER_COLUMN]
        batch.codes[:, codes.FLAG_COLUMNS :] = projection.codes[:, codes.FLAG_COLUMNS :]
    return projection.codes[:, codes.STATUS_COLUMN]
