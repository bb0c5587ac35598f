"""Notices a sensor that falls silent, or that keeps disagreeing with the estimate."""

from __future__ import annotations

import logging
import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mmfilter import Estimate, EstimatorConfig

OUTLIER_WEIGHT = 0.25
OUTLIER_DEVIATIONS = 3.0
"""Laplace noise weighs even good readings far below its peak, so an outlier must also have been a surprise."""
RECENT = 40
"""A channel disagrees once more than half of this many readings were outliers, until a quarter or fewer are."""
ALWAYS_LOGGED = 10
"""After this many reports of one kind, a sensor that comes and goes is logged the 100th time, the 1000th and so on."""
_RECENT_BITS = (1 << RECENT) - 1

logger = logging.getLogger("mmfilter.nodes")


class _Sensor:
    def __init__(self, channels: Sequence[str], timeout: float | None) -> None:
        self.channels = channels
        self.timeout = timeout or math.inf
        self.readings = self.outliers = 0
        self.recent = [0] * len(channels)
        """For each channel, a bit for each recent reading, set for an outlier."""
        self.disagrees = self.timed_out = False
        self.readings_checked = 0
        self.heard_at = math.inf

    @property
    def recent_outliers(self) -> int:
        return max(bits.bit_count() for bits in self.recent)

    @property
    def state(self) -> str:
        if self.timed_out:
            return "timed_out"
        return "disagreeing" if self.disagrees else "ok" if self.readings else "waiting"


class Health:
    def __init__(self, config: EstimatorConfig) -> None:
        self._sensors = {name: _Sensor(config.channels(name), each.timeout) for name, each in config.sensors.items()}
        self.has_timeouts = any(each.timeout for each in config.sensors.values())
        self.counters = {"timeouts": 0, "disagreements": 0}
        self._occurrences: Counter[tuple[str, str]] = Counter()

    def observe(self, name: str, weights: Sequence[float | None], estimate: Estimate) -> None:
        sensor = self._sensors[name]
        recent, has_outliers = sensor.recent, False
        for channel, weight in enumerate(weights):
            if weight is not None:
                sensor.readings += 1
                if weight < OUTLIER_WEIGHT and abs(estimate.innovations[channel]) > OUTLIER_DEVIATIONS:
                    recent[channel] = (recent[channel] << 1 | 1) & _RECENT_BITS
                    sensor.outliers += 1
                    has_outliers = True
                elif recent[channel]:
                    recent[channel] = recent[channel] << 1 & _RECENT_BITS
        if has_outliers or sensor.disagrees:
            self._judge(name, sensor, estimate.time)

    def check_timeouts(self, now: float, *, by_stamps: bool = False) -> None:
        """`now` is the wall clock's time, or else the stamp of the step that was just made."""
        for name, sensor in self._sensors.items():
            is_heard = sensor.readings != sensor.readings_checked
            # By the wall clock, a reading may have waited for the node, and so proves no silence before it.
            if now - sensor.heard_at > sensor.timeout and not sensor.timed_out and (by_stamps or not is_heard):
                sensor.timed_out = True
                self._warn("timeouts", name, f"timed out: no reading for {sensor.timeout:g} s")
            if is_heard:
                if sensor.timed_out:
                    self._log(logging.INFO, "timeouts", name, "is back")
                sensor.readings_checked, sensor.heard_at, sensor.timed_out = sensor.readings, now, False
            elif now < sensor.heard_at:  # the first check, or a clock that restarted
                sensor.heard_at = now

    def forget_outliers(self) -> None:
        """For a new state, against which the old disagreements say nothing."""
        for sensor in self._sensors.values():
            sensor.recent, sensor.disagrees = [0] * len(sensor.recent), False

    def sensors(self) -> dict[str, dict[str, Any]]:
        return {
            name: {
                "state": sensor.state,
                "readings": sensor.readings,
                "outliers": sensor.outliers,
                "outlier_share": sensor.recent_outliers / RECENT,
            }
            for name, sensor in self._sensors.items()
        }

    def summary(self) -> list[str]:
        return [
            f"  sensor {name}: {sensor.readings} readings, {sensor.outliers} outliers"
            + (f"; {sensor.state.replace('_', ' ')} at the end" if sensor.timed_out or sensor.disagrees else "")
            for name, sensor in self._sensors.items()
        ]

    def _judge(self, name: str, sensor: _Sensor, time: float) -> None:
        count = sensor.recent_outliers
        if sensor.disagrees and count <= RECENT // 4:
            sensor.disagrees = False
            self._log(logging.INFO, "disagreements", name, f"at {time}: it agrees with the estimate again")
        elif not sensor.disagrees and count > RECENT // 2:
            sensor.disagrees = True
            channel = sensor.channels[[bits.bit_count() for bits in sensor.recent].index(count)]
            words = f"{count} of the last {RECENT} readings of channel {channel!r} were outliers"
            self._warn("disagreements", name, f"at {time}: it keeps disagreeing; {words}")

    def _warn(self, kind: str, name: str, words: str) -> None:
        self.counters[kind] += 1
        self._occurrences[kind, name] += 1
        self._log(logging.WARNING, kind, name, words)

    def _log(self, level: int, kind: str, name: str, words: str) -> None:
        count = self._occurrences[kind, name]
        if count <= ALWAYS_LOGGED or str(count).rstrip("0") == "1":
            logger.log(level, "Sensor %r %s%s.", name, words, f" ({count} times so far)" if count > 1 else "")
