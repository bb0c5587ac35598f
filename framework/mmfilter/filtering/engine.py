"""Passes one reading to the kernels, and turns their failures into exceptions."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from mmfilter.arrays import Array, aligned_zeros
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError, MMFilterError, PluginError
from mmfilter.filtering.conversion import convert
from mmfilter.filtering.initializer import Initializer
from mmfilter.filtering.readings import Reading
from mmfilter.solvers import codes
from mmfilter.solvers.native import entry
from mmfilter.solvers.native.assembly import assemble
from mmfilter.solvers.native.binding import Binder
from mmfilter.solvers.native.workspace import Header
from mmfilter.solvers.record import RecordLayout

if TYPE_CHECKING:
    from mmfilter.solvers.ipopt.step import IpoptStep


class Engine:
    """Owns the kernels' workspace, `work`. Its `record` is scratch: callers keep the filter's state themselves."""

    def __init__(self, config: EstimatorConfig) -> None:
        self.config, self.system = config, system_of(config)
        channels = {sensor.name: len(sensor.channels) for sensor in self.system.sensors}
        self.layout = RecordLayout(
            Header.slots, config.states, len(config.controls), channels, list(config.constraints)
        )
        self.record, self._binder = aligned_zeros(self.layout.size), Binder()
        self.work = assemble(config, self.layout, self.record, self._binder)
        self.work.ipopt = self._binder.callback(lambda: self.ipopt.solve())
        self._run_kernels = entry.bind(self.work)
        self.initializer = Initializer(self.system, self.layout, self.record, config.history)
        self.prior = self.layout.new_record(self.system.mean, self.system.covariance)
        self.layout.part(self.prior, "unknown")[:] = self.initializer.awaited
        # The rest saves `fuse` from looking these up for every reading.
        self.header, reading = self.work.record.header, self.work.reading
        self._time, self._sensor = reading.cell("time"), reading.cell("sensor")
        self._has_variances, self._has_matrix = reading.cell("has_variances"), reading.cell("has_matrix")
        self._values = [reading.values[:count] for count in channels.values()]
        self._awaits_states = bool(self.initializer.awaited.any())
        self.has_conversions = any(sensor.form.convert for sensor in self.system.sensors)

    @functools.cached_property
    def ipopt(self) -> IpoptStep:
        """The plain MM loop. It is made on first use, because Pyomo takes a second to import."""
        from mmfilter.solvers.ipopt.step import IpoptStep

        return IpoptStep(self.config, self.work, self._run_kernels)

    def fuse(self, record: Array, reading: Reading) -> Array:
        """Returns the record that follows `record` after one reading. `header` describes it until the next call."""
        self.record[...] = record
        time, sensor, values, variances, matrix, control = reading
        if self.has_conversions:
            values = self.convert(values[None], sensor)[0]
        starting = self._awaits_states and self.initializer.is_pending()
        if starting and not self.initializer.add(reading._replace(values=values)):
            values = np.full_like(values, np.nan)

        self._time[0], self._sensor[0], self._values[sensor][...] = time, sensor, values
        self._has_variances[0], self._has_matrix[0] = variances is not None, matrix is not None
        if variances is not None:
            self.work.reading.variances[: len(variances)] = variances
        if matrix is not None:
            self.work.reading.matrix[: len(matrix)] = matrix
        if control is not None:
            np.copyto(self.work.record.control, control, where=~np.isnan(control))

        self.run(codes.STEP)
        if starting and self.initializer.is_waiting(time):
            self.header.status = codes.WAITING
        return self.record.copy()

    def convert(self, values: Array, sensor: int) -> Array:
        """Returns rows of a sensor's raw values, (T, m), as the sensor models them."""
        first = self.layout.sensor_part(self.record, "first_readings", sensor)
        return convert(self.system.sensors[sensor], values, first)

    def run(self, command: int) -> None:
        """Has the kernels carry out a command, and raises if they fail."""
        outcome = self._run_kernels(command)
        if not outcome:  # DONE
            return
        self._binder.raise_if_failed()
        time, sensor = self.work.reading.time, self.system.sensors[self.work.reading.sensor]
        if outcome == codes.MODEL_FAILED:
            step = f"from time {self.header.time} to {time}"
            raise PluginError(f"{self.system.model.label} gave no finite state and covariance {step}")
        if outcome == codes.SENSOR_FAILED:
            raise PluginError(f"{sensor.label} or its noise law gave numbers that are not finite at time {time}")
        raise MeasurementError(f"the state or its covariance overflowed at time {time}")


def is_overflow(error: MMFilterError) -> bool:
    """Tells whether a step failed because its numbers grew too large, and not because a plugin raised an error."""
    return error.__cause__ is None or isinstance(error.__cause__, OverflowError)
