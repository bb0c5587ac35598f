"""Finds the channels that never have a value, or never one whose variance is stated as other than -1."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from mmfilter_nodes.bus.messages import Measurement
from mmfilter_nodes.console import logger
from mmfilter_nodes.text import listed

if TYPE_CHECKING:
    from mmfilter import EstimatorConfig

MEASUREMENTS_PER_CHANNEL = 50
"""A running node judges a sensor after this many measurements for each channel, as they may come one at a time."""


def silence_words(channels: Sequence[str]) -> str:
    return f"no value on channel{'s' * (len(channels) > 1)} {listed(channels)}"


class SilentChannels:
    """Watches each sensor until all its channels have had a proper reading."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._channels = {name: config.channels(name) for name in config.sensors}
        self.watched = {name: dict.fromkeys(range(len(each)), False) for name, each in self._channels.items()}
        """For each sensor, the indices of the channels in doubt, with whether each has had a value."""
        self._counts: Counter[str] = Counter()
        self._reported: set[str] = set()

    def observe(self, sensor: str, measurement: Measurement) -> None:
        """Takes a measurement of a watched sensor, once the estimator has accepted its shape."""
        self._counts[sensor] += 1
        values, variances = measurement.values, measurement.variances
        if measurement.covariance is not None:
            variances = [row[index] for index, row in enumerate(measurement.covariance)]
        # The map is replaced and not changed, because the diagnostics read it from another thread.
        doubts = {}
        for index, had_value in self.watched[sensor].items():
            value = values[index]
            has_value = value is not None and not math.isnan(value)
            if not has_value or (variances and variances[index] == -1):
                doubts[index] = had_value or has_value
        if doubts:
            self.watched[sensor] = doubts
        else:
            del self.watched[sensor]

    def warn_if_due(self, sensor: str) -> None:
        """Warns of a watched sensor once it has sent enough measurements."""
        if self._counts[sensor] >= MEASUREMENTS_PER_CHANNEL * len(self._channels[sensor]):
            self.warn([sensor], f"in its first {self._counts[sensor]} measurements")

    def warn(self, sensors: Iterable[str | None], when: str) -> None:
        """Reports each of these sensors that has silent channels, once."""
        for sensor in sensors:
            if sensor is not None and sensor in self.watched and sensor not in self._reported:
                self._reported.add(sensor)
                if not all(self.watched[sensor].values()):  # the estimator itself has warned of a variance of -1
                    logger.warning("Sensor %r, %s, had %s.", sensor, when, self.describe(sensor))

    def channels(self, sensor: str) -> list[str]:
        """Returns the channels that were reported, and are still silent."""
        doubts = self.watched.get(sensor, {}) if sensor in self._reported else {}
        return [self._channels[sensor][index] for index in doubts]

    def describe(self, sensor: str) -> str:
        names, doubts = self._channels[sensor], self.watched[sensor]
        parts = []
        if empty := [names[index] for index, had_value in doubts.items() if not had_value]:
            parts.append(silence_words(empty))
        if marked := [names[index] for index, had_value in doubts.items() if had_value]:
            which = f"channel{'s' * (len(marked) > 1)} {listed(marked)}"
            parts.append(f"only the variance -1 on {which}, whose values were fused with the noise's scale")
        return ", and ".join(parts)

    def findings(self) -> dict[str, str]:
        """Returns words for each sensor that was reported."""
        return {sensor: self.describe(sensor) for sensor in self.watched if sensor in self._reported}
