"""The settings that a fit may turn, as logarithms of factors on their given values."""

from __future__ import annotations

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
class Knob:
    sensor: str | None
    """Whose noise it belongs to, or None for the model."""
    name: str
    given: Array
    directions: Array
    """(free numbers, *given.shape): 1 on the entries that each factor scales."""
    limits: tuple[float, float]
    is_shape: bool

    @property
    def key(self) -> str:
        return f"model.{self.name}" if self.sensor is None else f"sensors.{self.sensor}.noise.{self.name}"

    def value(self, logarithms: Array) -> Any:
        return (self.given * np.exp(np.tensordot(logarithms, self.directions, 1))).tolist()


class Knobs:
    def __init__(self, config: EstimatorConfig, fixed: Sequence[str], readings: Readings) -> None:
        self._config = config
        found = list(_knobs_of(config.model, None, None))
        for index, (name, sensor) in enumerate(config.sensors.items()):
            own = readings.values[np.broadcast_to(readings.sensors == index, len(readings.values))]
            heard = np.flatnonzero(np.isfinite(own).any(axis=0))
            found += _knobs_of(sensor.noise, name, np.isin(np.arange(len(config.channels(name))), heard))
        for pattern in fixed:
            if not any(_matches(knob, pattern) for knob in found):
                raise ConfigError(unknown_name("parameter", pattern, [knob.key for knob in found]), ["fixed"])
        self.knobs = [knob for knob in found if not any(_matches(knob, pattern) for pattern in fixed)]
        if not self.knobs:
            raise ConfigError("no parameter is left to fit", ["fixed"])
        self.owners = np.array([i for i, knob in enumerate(self.knobs) for _ in knob.directions])
        self.sizes = np.array([np.abs(knob.given * each).max() for knob in self.knobs for each in knob.directions])
        limits = np.log(np.array([knob.limits for knob in self.knobs])[self.owners] / self.sizes[:, None])
        self.bounds = np.column_stack([np.minimum(limits[:, 0], 0.0), np.maximum(limits[:, 1], 0.0)])
        """Of the logarithms. They hold the given value, even where that lies outside the limits."""

    def at_their_limits(self, logarithms: Array) -> list[str]:
        """The scales that have shrunk as far as they can."""
        lowest = np.unique(self.owners[logarithms < self.bounds[:, 0] + 1.0])
        return [knob.key for knob in (self.knobs[i] for i in lowest) if knob.sensor is not None and not knob.is_shape]

    def values(self, logarithms: Array) -> dict[str, Any]:
        clipped = np.clip(logarithms, *self.bounds.T)
        return {knob.key: knob.value(clipped[self.owners == i]) for i, knob in enumerate(self.knobs)}

    def turned(self, logarithms: Array, **overrides: Any) -> EstimatorConfig:
        values, model, sensors = self.values(logarithms), self._config.model, dict(self._config.sensors)
        for knob in self.knobs:
            change = {knob.name: values[knob.key]}
            if knob.sensor is None:
                model = model.model_copy(update=change)
            else:
                sensor = sensors[knob.sensor]
                sensors[knob.sensor] = sensor.model_copy(update={"noise": sensor.noise.model_copy(update=change)})
        return EstimatorConfig.load(self._config, model=model, sensors=sensors, **overrides)


def _matches(knob: Knob, pattern: str) -> bool:
    return pattern in (knob.name, knob.key) or knob.key.startswith(f"{pattern}.") or fnmatch.fnmatch(knob.key, pattern)


def _knobs_of(plugin: Plugin, sensor: str | None, heard: NDArray[np.bool_] | None) -> Iterator[Knob]:
    """Zeros and silent channels stay as given. Of a matrix with correlations, only the size is fitted."""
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
            yield Knob(
                sensor, name, given, directions, limits, isinstance(plugin, Noise) and name == plugin.law().shape_key
            )
