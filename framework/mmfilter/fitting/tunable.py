"""The parameters that a fit may change. It searches over `log_factors`, the logarithms of factors on their values."""

import fnmatch
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmfilter.arrays import Array
from mmfilter.config.estimator_config import EstimatorConfig
from mmfilter.errors import ConfigError, unknown_name
from mmfilter.filtering.readings import Readings
from mmfilter.plugin.interfaces import Noise, Plugin


@dataclass(frozen=True)
class Tunable:
    """One parameter of the model or of a sensor's noise. It may be a number, a vector or a matrix."""

    sensor: str | None
    """The sensor whose noise has this parameter, or None if the model has it."""
    name: str
    given: Array
    directions: Array
    """(factors, *given.shape). For each of the parameter's factors, 1 marks the entries that it scales."""
    limits: tuple[float, float]
    is_shape: bool
    """Whether it is a noise law's shape, such as the degrees of freedom."""

    @property
    def key(self) -> str:
        return f"model.{self.name}" if self.sensor is None else f"sensors.{self.sensor}.noise.{self.name}"

    def value(self, log_factors: Array) -> Any:
        return (self.given * np.exp(np.tensordot(log_factors, self.directions, 1))).tolist()


class TunableParameters:
    """All the parameters of one fit. For each factor, `owners` has its index in `items`, and `sizes` its value."""

    def __init__(self, config: EstimatorConfig, fixed: Sequence[str], readings: Readings) -> None:
        self._config = config
        found = list(_tunables_of(config.model, None, None))
        for index, (name, sensor) in enumerate(config.sensors.items()):
            own = readings.values[readings.of_sensor(index)]
            heard = np.flatnonzero(np.isfinite(own).any(axis=0))
            found += _tunables_of(sensor.noise, name, np.isin(np.arange(len(config.channels(name))), heard))
        for pattern in fixed:
            if not any(_matches(tunable, pattern) for tunable in found):
                raise ConfigError(unknown_name("parameter", pattern, [tunable.key for tunable in found]), ["fixed"])
        self.items = [tunable for tunable in found if not any(_matches(tunable, pattern) for pattern in fixed)]
        if not self.items:
            raise ConfigError("no parameter is left to fit", ["fixed"])
        self.owners = np.array([i for i, tunable in enumerate(self.items) for _ in tunable.directions])
        self.sizes = np.array(
            [np.abs(tunable.given * each).max() for tunable in self.items for each in tunable.directions]
        )
        limits = np.log(np.array([tunable.limits for tunable in self.items])[self.owners] / self.sizes[:, None])
        self.bounds = np.column_stack([np.minimum(limits[:, 0], 0.0), np.maximum(limits[:, 1], 0.0)])
        """The bounds on the log factors. They include the given value, even if it is outside the plugin's limits."""

    def scales_at_lower_limit(self, log_factors: Array) -> list[str]:
        """Returns the keys of the noise scales that have shrunk as far as they can."""
        lowest = np.unique(self.owners[log_factors < self.bounds[:, 0] + 1.0])
        return [
            tunable.key
            for tunable in (self.items[i] for i in lowest)
            if tunable.sensor is not None and not tunable.is_shape
        ]

    def values(self, log_factors: Array) -> dict[str, Any]:
        clipped = np.clip(log_factors, *self.bounds.T)
        return {tunable.key: tunable.value(clipped[self.owners == i]) for i, tunable in enumerate(self.items)}

    def config_at(self, log_factors: Array, **overrides: Any) -> EstimatorConfig:
        """Returns the configuration with these factors applied."""
        values, model, sensors = self.values(log_factors), self._config.model, dict(self._config.sensors)
        for tunable in self.items:
            change = {tunable.name: values[tunable.key]}
            if tunable.sensor is None:
                model = model.model_copy(update=change)
            else:
                sensor = sensors[tunable.sensor]
                sensors[tunable.sensor] = sensor.model_copy(update={"noise": sensor.noise.model_copy(update=change)})
        return EstimatorConfig.load(self._config, model=model, sensors=sensors, **overrides)


def _matches(tunable: Tunable, pattern: str) -> bool:
    return (
        pattern in (tunable.name, tunable.key)
        or tunable.key.startswith(f"{pattern}.")
        or fnmatch.fnmatch(tunable.key, pattern)
    )


def _tunables_of(plugin: Plugin, sensor: str | None, heard: NDArray[np.bool_] | None) -> Iterator[Tunable]:
    """Yields a plugin's parameters. Zeros, and channels without readings, stay as given.

    A matrix with correlations gets one factor for all its entries.
    """
    for name, limits in plugin.tunable.items():
        if getattr(plugin, name) is None:
            continue
        given = np.array(getattr(plugin, name), dtype=np.float64)
        free = given.ravel() != 0
        if heard is not None and given.ndim == 1:
            given, free = np.resize(given, len(heard)), heard
        directions = np.eye(given.size).reshape(-1, *given.shape)[free]
        if given.ndim == 2 and given.shape[1] > 1 and (given != np.diag(given.diagonal())).any():
            directions = np.ones((1, *given.shape))
        if len(directions):
            yield Tunable(
                sensor, name, given, directions, limits, isinstance(plugin, Noise) and name == plugin.law().shape_key
            )
