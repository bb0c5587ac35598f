"""From a log to a smoothed track: filter, settle the trajectory, and make every state exactly feasible."""

from __future__ import annotations

import dataclasses
import logging

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError
from mmfilter.filtering.batch import as_track, fill_batch, new_batch
from mmfilter.filtering.engine import Engine
from mmfilter.filtering.readings import Readings
from mmfilter.results import Track
from mmfilter.smoothing.trajectory import Trajectory
from mmfilter.solvers import codes
from mmfilter.solvers.native.workspace import Batch

logger = logging.getLogger("mmfilter")

_PARTS = ("times", "means", "covariances", "weights", "residuals", "codes")


def smooth_readings(engine: Engine, config: EstimatorConfig, readings: Readings) -> Track:
    """Rows may come in any order, and keep their places. One whose stamp the filter set aside stays so."""
    order = readings.sorting_order()
    batch = fill_batch(engine, config, readings.take(order))
    statuses = batch.codes[:, codes.STATUS_COLUMN]
    if (statuses < codes.WAITING).any():
        kept = np.flatnonzero(statuses <= codes.WAITING)
        part = _rows_of(batch, kept)
        _smooth_in_place(engine, config, readings.take(order[kept]), part)
        for name in _PARTS:
            getattr(batch, name)[kept] = getattr(part, name)
    return as_track(engine, _rows_of(batch, np.argsort(order)))


def _rows_of(batch: Batch, rows: np.typing.NDArray[np.intp]) -> Batch:
    return Batch(length=len(rows), **{name: getattr(batch, name)[rows] for name in _PARTS})


def _smooth_in_place(engine: Engine, config: EstimatorConfig, readings: Readings, batch: Batch) -> None:
    statuses = batch.codes[:, codes.STATUS_COLUMN]
    started = int(np.argmax(statuses < codes.WAITING))
    batch.means[:started], batch.covariances[:started] = batch.means[started], batch.covariances[started]
    jumps = dict(_backdate_jump(batch, row) for row in np.flatnonzero(statuses == codes.RECOVERED).tolist())

    trajectory = Trajectory(engine, config, readings, batch)
    trajectory.jumps = jumps
    passes, moving = trajectory.settle()
    if not np.isfinite(batch.means).all():
        raise MeasurementError("the smoothed trajectory overflowed")
    projected = _project(engine, config, readings, batch, trajectory.covariances(by_rule=False))
    batch.covariances[:] = trajectory.covariances(by_rule=True)

    statuses[:] = np.where(np.isnan(batch.weights).all(axis=1), codes.PREDICTED, codes.OK)
    statuses[list(jumps)] = codes.RECOVERED
    statuses[moving] = codes.MAX_ITERATIONS
    statuses[projected >= codes.MAX_ITERATIONS] = projected[projected >= codes.MAX_ITERATIONS]
    batch.codes[:, codes.ITERATIONS_COLUMN] = passes
    if doubtful := int(np.count_nonzero(statuses >= codes.MAX_ITERATIONS)):
        logger.warning("%d of %d smoothed states did not converge or are infeasible.", doubtful, batch.length)


def _backdate_jump(batch: Batch, recovered: int) -> tuple[int, Array]:
    """The filter follows a jump late. Finds the row at which it happened, and starts the rows since from there."""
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


def _project(
    engine: Engine, config: EstimatorConfig, readings: Readings, batch: Batch, covariances: Array
) -> np.typing.NDArray[np.int16]:
    """Takes each state the last small way into the constraints, by the filter's own solver. Gives the statuses."""
    projection = new_batch(engine, batch.times)
    projection.means[:], projection.covariances[:], projection.restarts = batch.means, covariances, True
    nothing = dataclasses.replace(readings, values=np.full_like(readings.values, np.nan), variances=None)
    engine.run(nothing, projection)
    batch.means[:] = projection.means
    if system_of(config).constraints.names:
        batch.codes[:, codes.SOLVER_COLUMN] = projection.codes[:, codes.SOLVER_COLUMN]
        batch.codes[:, codes.FLAG_COLUMNS :] = projection.codes[:, codes.FLAG_COLUMNS :]
    return projection.codes[:, codes.STATUS_COLUMN]
