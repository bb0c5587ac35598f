"""Has the kernels carry out commands on one workspace, and turns their failures into exceptions."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np

from mmfilter.arrays import Array, aligned_zeros
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError, MMFilterError, PluginError
from mmfilter.filtering.readings import Readings
from mmfilter.filtering.trail import Trail
from mmfilter.solvers import codes
from mmfilter.solvers.native import entry
from mmfilter.solvers.native.assembly import assemble
from mmfilter.solvers.native.binding import Binder
from mmfilter.solvers.native.tables import Batch
from mmfilter.solvers.native.workspace import Header
from mmfilter.solvers.record import RecordLayout

if TYPE_CHECKING:
    from mmfilter.solvers.ipopt.step import IpoptStep


class Runner:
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
        self.header = self.work.record.header
        self._loaded: Array | None = None
        """A record that `record` is known to equal. Every other use of the workspace clears it."""
        self._run_kernels = entry.bind(self.work)
        self.batch_trail = Trail(self.layout)
        self.use_trail(self.batch_trail)

    @functools.cached_property
    def ipopt(self) -> IpoptStep:
        """The plain MM loop. It is made on first use, because Pyomo takes a second to import."""
        from mmfilter.solvers.ipopt.step import IpoptStep

        return IpoptStep(self.config, self.work, self._run_kernels)

    def use_trail(self, trail: Trail) -> None:
        """Has the following steps write to this trail."""
        self._loaded = None
        self.trail, self.work.trail = trail, trail.ring

    def run(self, command: int) -> bool:
        """Has the kernels carry out a command, and raises if they fail. Returns whether the track is in trouble."""
        self._loaded = None
        return self._check(self._run_kernels(command))

    def _check(self, outcome: int) -> bool:
        if outcome <= codes.IN_TROUBLE:
            return outcome == codes.IN_TROUBLE
        self._binder.raise_if_failed()
        time, sensor = self.work.reading.time, self.system.sensors[self.work.reading.sensor]
        if outcome == codes.MODEL_FAILED:
            step = f"from time {self.header.time} to {time}"
            raise PluginError(f"{self.system.model.label} gave no finite state and covariance {step}")
        if outcome == codes.SENSOR_FAILED:
            raise PluginError(f"{sensor.label} or its noise law gave numbers that are not finite at time {time}")
        raise MeasurementError(f"the state or its covariance overflowed at time {time}")

    def new_batch(self, times: Array) -> Batch:
        """Returns a batch with room for an estimate at each time."""
        length, n, m = len(times), len(self.layout.states), max(self.layout.channel_counts)
        return Batch(
            length=length,
            times=times,
            means=np.empty((length, n)),
            covariances=np.empty((length, n * n)),
            weights=np.empty((length, m)),
            residuals=np.empty((length, m)),
            codes=np.empty((length, codes.FLAG_COLUMNS + len(self.layout.constraints)), dtype=np.int16),
        )


def give_readings(batch: Batch, readings: Readings) -> None:
    """Gives a batch its inputs, with the values as they are."""
    batch.values, batch.sensors, batch.has_sensors = readings.values, readings.sensors, len(readings.sensors) > 1
    if readings.variances is not None:
        batch.variances, batch.has_variances = readings.variances, True
    if readings.matrices is not None:
        batch.matrices, batch.has_matrices = readings.matrices.reshape(batch.length, -1), True
    if readings.correlations is not None:
        batch.correlations = readings.correlations.reshape(batch.length, -1)
        batch.correlation_size = readings.correlations.shape[1]
    if readings.controls is not None:
        batch.controls, batch.has_controls = readings.controls, True


def is_overflow(error: MMFilterError) -> bool:
    """Tells whether a step failed because its numbers grew too large, and not because a plugin raised an error."""
    return error.__cause__ is None or isinstance(error.__cause__, OverflowError)
