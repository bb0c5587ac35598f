"""Fuses readings in the order given: drives the kernels, and hands a step to Ipopt when they ask."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from mmfilter.arrays import Array, aligned_zeros, lower_root
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError, MMFilterError, PluginError, blaming
from mmfilter.filtering.initializer import Starter
from mmfilter.filtering.readings import Reading, Readings
from mmfilter.solvers import codes
from mmfilter.solvers.native import entry
from mmfilter.solvers.native.assembly import assemble
from mmfilter.solvers.native.binding import Binder
from mmfilter.solvers.native.workspace import Batch, Chain, Header
from mmfilter.solvers.record import RecordLayout

if TYPE_CHECKING:
    from mmfilter.solvers.ipopt.solver import Handover

_CLEARLY_LOWER = 1e-3


class Engine:
    """Holds no state between calls: each takes the record to start from, and gives a new one."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._config, self._system = config, system_of(config)
        channels = {sensor.name: len(sensor.names) for sensor in self._system.sensors}
        self.layout = RecordLayout(
            Header.slots, config.states, len(config.controls), channels, tuple(config.constraints)
        )
        self._record = aligned_zeros(self.layout.size)
        self._binder = Binder()
        self._work = assemble(config, self.layout, self._record, self._binder)
        self._obey = entry.bind(self._work)
        self._reading, self.header = self._work.reading, self._work.record.header
        self._values = [self._reading.values[:count] for count in channels.values()]
        self._clock, self._sensor_index = self._reading.cell("time"), self._reading.cell("sensor")
        self._starter = Starter(self._system, self.layout, self._record, config.history)
        self._starts = bool(self._starter.awaited.any())
        self._converts = any(sensor.form.convert for sensor in self._system.sensors)
        self._has_extras = False
        self.prior = self._first_record()

    @functools.cached_property
    def handover(self) -> Handover:
        from mmfilter.solvers.ipopt.solver import Handover

        return Handover(self._config, self._work, self._obey)

    def fuse(self, record: Array, reading: Reading) -> Array:
        """The record after one more reading. Until the next call, `header` describes it."""
        self._record[...] = record
        self._fuse_in_place(reading)
        return self._record.copy()

    def run(self, readings: Readings, batch: Batch) -> None:
        """Fills the batch with the estimates for sorted readings, starting from the prior."""
        self._record[:] = self.prior
        work = self._work
        work.batch = batch
        try:
            while batch.next < batch.length and not batch.restarts and self._starter.is_pending():
                self._fuse_in_place(readings.row(batch.next, self.layout.channel_counts))
                self._obey(codes.STORE)
            if batch.next < batch.length:
                self._load_batch(readings, batch)
            while batch.next < batch.length:
                outcome = self._obey(codes.RUN)
                self._settle(outcome)
                if outcome != codes.DONE:
                    self._obey(codes.STORE)
        except MMFilterError as error:
            raise type(error)(f"row {batch.next}: {error}") from error.__cause__
        finally:
            work.batch = Batch()

    def sweep(self, command: int, batch: Batch, chain: Chain, readings: Readings | None = None) -> None:
        """One of the smoother's passes. Linearising reads the log."""
        self._record[:] = self.prior
        self._work.batch, self._work.chain = batch, chain
        try:
            if readings is not None:
                self._load_batch(readings, batch)
            self._settle(self._obey(command))
        finally:
            self._work.batch, self._work.chain = Batch(), Chain()

    def store(self, record: Array, batch: Batch, row: int) -> None:
        """Writes a record into one row of a batch."""
        self._record[:] = record
        self._work.batch, batch.next = batch, row
        self._obey(codes.STORE)
        self._work.batch = Batch()

    def with_state(self, record: Array, mean: Array, covariance: Array) -> Array:
        """A record that goes on from this state, with no sensor under suspicion."""
        changed = record.copy()
        parts: dict[str, Array | float] = {
            "mean": mean,
            "covariance": covariance,
            "root": lower_root(covariance),
            "streaks": 0.0,
        }
        for name, value in parts.items():
            self.layout.part(changed, name)[...] = value
        return changed

    def _first_record(self) -> Array:
        record = self.with_state(np.zeros(self.layout.size), self._system.mean, self._system.covariance)
        for name in (
            "weights",
            "residuals",
            "innovations",
            "heard",
            "first_readings",
            "gathered",
            "first_time",
        ):
            self.layout.part(record, name)[:] = np.nan
        self.layout.part(record, "unknown")[:] = self._starter.awaited
        self.layout.set_integer(record, "status", codes.PREDICTED)
        return record

    def _fuse_in_place(self, reading: Reading) -> None:
        time, sensor, values, variances, matrix, control = reading
        if self._converts:
            values = self._convert(values[None], sensor)[0]
        starting = self._starts and self._starter.is_pending()
        if starting and not self._starter.offer(reading._replace(values=values)):
            values = np.full_like(values, np.nan)
        self._clock[0], self._sensor_index[0] = time, sensor
        self._values[sensor][...] = values
        if self._has_extras or variances is not None or matrix is not None or control is not None:
            self._load_extras(variances, matrix, control)
        outcome = self._obey(codes.STEP)
        if outcome:
            self._settle(outcome)
        if starting and self._starter.is_waiting(time):
            self.header.status = codes.WAITING

    def _load_extras(self, variances: Array | None, matrix: Array | None, control: Array | None) -> None:
        target = self._reading
        target.has_variances, target.has_matrix = variances is not None, matrix is not None
        self._has_extras = variances is not None or matrix is not None
        if variances is not None:
            target.variances[: len(variances)] = variances
        if matrix is not None:
            target.matrix[: len(matrix)] = matrix
        if control is not None:
            np.copyto(self._work.record.control, control, where=~np.isnan(control))

    def _load_batch(self, readings: Readings, batch: Batch) -> None:
        batch.values = self._convert_all(readings) if self._converts else readings.values
        batch.sensors, batch.has_sensors = readings.sensors, len(readings.sensors) > 1
        self._reading.sensor = int(readings.sensors[0])
        if readings.variances is not None:
            batch.variances, batch.has_variances = readings.variances, True
        if readings.matrices is not None:
            batch.matrices, batch.has_matrices = readings.matrices.reshape(batch.length, -1), True
        if readings.controls is not None:
            batch.controls, batch.has_controls = readings.controls, True
        self._reading.has_variances, self._reading.has_matrix = batch.has_variances, batch.has_matrices
        self._has_extras = True

    def _convert_all(self, readings: Readings) -> Array:
        values = readings.values.copy()
        for sensor in np.unique(readings.sensors).tolist():
            own = np.broadcast_to(readings.sensors == sensor, len(values))
            count = self.layout.channel_counts[sensor]
            values[own, :count] = self._convert(values[own, :count], sensor)
        return values

    def _convert(self, rows: Array, index: int) -> Array:
        """Applies a sensor's `convert`. Each channel's first value that converts is kept for it."""
        sensor = self._system.sensors[index]
        if sensor.form.convert is None:
            return rows
        first, start = self.layout.sensor_part(self._record, "first_readings", index), 0
        converted = np.empty_like(rows)
        with blaming(sensor.label), np.errstate(all="ignore"):
            while start < len(rows) and np.isnan(first).any():
                proposed = np.where(np.isnan(first), rows[start], first)
                converted[start] = sensor.form.convert(rows[start : start + 1], proposed)[0]
                np.copyto(first, proposed, where=np.isfinite(converted[start]))
                start += 1
            if start < len(rows):
                converted[start:] = sensor.form.convert(rows[start:], first.copy())
        return converted

    def _settle(self, outcome: int) -> None:
        """Sees a step through that the kernels did not finish, or raises why it cannot be."""
        try:
            if outcome == codes.HAND_OVER:
                self.handover.solve()
                outcome = self._obey(codes.FINISH)
            if outcome == codes.DOUBTFUL:
                self._keep_the_better_start()
                outcome = self._obey(codes.FINISH)
        finally:
            self._binder.raise_failure()
        if outcome != codes.DONE:
            self._refuse(outcome)

    def _keep_the_better_start(self) -> None:
        point, header = self._work.problem.point, self.header
        first_record, first_z, first = self._record.copy(), point.z.copy(), point.objective
        self._obey(codes.START_AGAIN)
        if self._work.solver == codes.IPOPT:
            self.handover.solve()
            self._obey(codes.LINEARISE)
        if header.status == codes.INFEASIBLE or not point.objective + _CLEARLY_LOWER < first:
            self._record[:], point.z[:] = first_record, first_z

    def _refuse(self, outcome: int) -> NoReturn:
        time, sensor = self._reading.time, self._system.sensors[self._reading.sensor]
        if outcome == codes.MOTION_FAILED:
            step = f"from time {self.header.time} to {time}"
            raise PluginError(f"{self._system.motion.label} gave no finite state and covariance {step}")
        if outcome == codes.SENSOR_FAILED:
            raise PluginError(f"{sensor.label} or its noise law gave numbers that are not finite at time {time}")
        raise MeasurementError(f"the state or its covariance overflowed at time {time}")
