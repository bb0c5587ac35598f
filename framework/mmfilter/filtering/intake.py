"""Checks the arguments of `step` and `filter` against the configuration, and makes readings of them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig, system_of
from mmfilter.errors import MeasurementError, unknown_name
from mmfilter.filtering.arguments import as_matrices, as_table, as_time, as_vector, by_labels
from mmfilter.filtering.readings import Reading, Readings
from mmfilter.labels import Spellings, columns_of, in_order

_FLOAT = np.dtype(np.float64)


class Intake:
    def __init__(self, config: EstimatorConfig) -> None:
        self._system = system = system_of(config)
        self._sensors = system.sensors
        self._indices: dict[str | None, int] = {sensor.name: i for i, sensor in enumerate(system.sensors)}
        self._has_one_sensor, self.is_stepwise = len(system.sensors) == 1, system.model.stepwise
        if self._has_one_sensor:
            self._indices[None] = 0
        self._shapes = [(len(sensor.channels),) for sensor in system.sensors]
        sources = [(source, config.channels(name)) for name, source in config.sensors.items()]
        self._value_names = [_spellings(source.columns, channels) for source, channels in sources]
        self._variance_names = [_spellings(each.variance_columns, each.columns, channels) for each, channels in sources]

    def reading(self, values: Any, time: Any, sensor: str | None, variances: Any, matrix: Any, control: Any) -> Reading:
        """Returns the arguments of `step` as a reading with arrays of its own."""
        index = 0 if sensor is None and self._has_one_sensor else self._index(sensor)
        if type(values) is np.ndarray and values.dtype is _FLOAT and values.shape == self._shapes[index]:
            values = values.copy()
        else:
            values = as_vector(values, self._value_names[index], f"the values of sensor {self._sensors[index].name!r}")
        time = float(time) if isinstance(time, float) and math.isfinite(time) else as_time(time)
        if variances is not None:
            variances = as_vector(variances, self._variance_names[index], "variances")
        if matrix is not None:
            matrix = self._matrices(matrix, index).copy()
        control = None if control is None else self.control(control)
        # This takes a third of the time of calling Reading().
        return tuple.__new__(Reading, (time, index, values, variances, matrix, control))

    def control(self, given: Any) -> Array:
        return _finite_or_missing(as_vector(given, [self._control_names()], "control"))

    def readings(self, values: Any, times: Any, sensor: Any, variances: Any, matrices: Any, controls: Any) -> Readings:
        """Returns the arguments of `filter`, `smooth` or `fit` as readings."""
        one_sensor = isinstance(sensor, str) or not isinstance(sensor, Iterable)
        if one_sensor:
            sensors = np.array([self._index(sensor)], dtype=np.int64)
            index, width = sensors[0], self._shapes[sensors[0]][0]
            values = as_table(by_labels(values, self._value_names[index], "ys"), None, width, "ys")
            if variances is not None:
                variances = by_labels(variances, self._variance_names[index], "variances")
                variances = as_table(variances, len(values), width, "variances")
        else:
            sensors = np.array([self._index(name) for name in sensor], dtype=np.int64)
            values = self._mixed_table(values, sensors, self._value_names, "ys")
            if variances is not None:
                variances = self._mixed_table(variances, sensors, self._variance_names, "variances")
        length = len(values)
        if matrices is not None:
            if len(np.unique(sensors)) != 1:
                raise MeasurementError("C: expected the rows of one sensor only")
            matrices = self._matrices(matrices, int(sensors[0]), length)
        if controls is not None:
            controls = by_labels(controls, [self._control_names()], "controls")
            controls = _finite_or_missing(as_table(controls, length, len(self._control_names()), "controls"))
        return Readings(self._times(times, length), sensors, values, variances, matrices, controls)

    def missing_stamp(self) -> MeasurementError:
        return MeasurementError(f"time: {self._system.model.label} needs a stamp in seconds")

    def _index(self, sensor: str | None) -> int:
        try:
            return self._indices[sensor]
        except (KeyError, TypeError):
            names = [sensor.name for sensor in self._sensors]
            if sensor is None:
                raise MeasurementError(f"sensor: expected one of {', '.join(names)}") from None
            raise MeasurementError(unknown_name("sensor", sensor, names)) from None

    def _times(self, times: Any, length: int) -> Array:
        if times is None:
            if not self.is_stepwise:
                raise self.missing_stamp()
            return np.arange(length, dtype=np.float64)
        stamps = as_table(times, length, 1, "times").flatten()
        for row in np.flatnonzero(~np.isfinite(stamps))[:1]:
            raise MeasurementError(f"times: expected finite numbers, got {stamps[row]} in row {row}")
        return stamps

    def _mixed_table(self, rows: Any, sensors: Any, names: Sequence[Spellings], what: str) -> Array:
        """Returns a table padded with NaN, given rows that each have their sensor's length, or such a table."""
        widths = np.array(self._shapes)[sensors, 0]
        width = int(widths.max(initial=1))
        if columns_of(rows) is not None:
            table = np.full((len(sensors), width), np.nan)
            for index in np.unique(sensors).tolist():
                own, (count,) = sensors == index, self._shapes[index]
                table[own, :count] = as_table(by_labels(rows, names[index], what), len(sensors), count, what)[own]
            return table
        if isinstance(rows, np.ndarray) and rows.ndim == 2:
            table = as_table(rows, len(sensors), max(width, rows.shape[1]), what)
            for row in np.argwhere((np.arange(table.shape[1]) >= widths[:, None]) & ~np.isnan(table))[:1, 0]:
                raise MeasurementError(f"{what}, row {row}: expected {widths[row]} values, and then NaN")
            return np.ascontiguousarray(table[:, :width])
        if not hasattr(rows, "__len__") or getattr(rows, "ndim", 1) == 0 or len(rows) != len(sensors):
            raise MeasurementError(f"{what}: expected a row for each of the {len(sensors)} sensor names")
        table = np.full((len(sensors), width), np.nan)
        for i, (given, index) in enumerate(zip(rows, sensors, strict=True)):
            table[i, : widths[i]] = as_vector(given, names[index], f"{what}, row {i}")
        return table

    def _matrices(self, given: Any, index: int, *leading: int) -> Array:
        sensor = self._sensors[index]
        if sensor.matrix is None:
            raise MeasurementError(f"C: sensor {sensor.name!r} is not linear, so it takes none")
        names = self._value_names[index], [self._system.model.states]
        if not leading:
            given = in_order(given, *names, "C")
        elif isinstance(given, (list, tuple)):
            given = [in_order(each, *names, "C") for each in given]
        return as_matrices(given, (*leading, *sensor.matrix.shape))

    def _control_names(self) -> Sequence[str]:
        if not self._system.model.controls:
            raise MeasurementError(f"control: {self._system.model.label} takes none")
        return self._system.model.controls


def _spellings(*names: Sequence[str] | None) -> Spellings:
    """Returns those lists of names that are given, and are as long as the last."""
    return [each for each in names if each and len(each) == len(names[-1] or ())]


def _finite_or_missing(control: Array) -> Array:
    if np.isinf(control).any():
        raise MeasurementError("control: expected finite numbers, or NaN to keep the last")
    return control
