"""Simulated data for the two uses that the paper names besides tracking a vehicle."""

from __future__ import annotations

import math
import random
from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar

from pydantic import Field

from mmfilter import Number
from mmfilter_nodes.builtin.pacing import Pacer, Rate
from mmfilter_nodes.bus.messages import VERSION, Measurement
from mmfilter_nodes.runtime.node import Node

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context

_TRUTH_TOPIC = "/truth"
_OUTLIER_FACTOR = 10.0


class _Scenario(Node):
    sensor_topic: ClassVar[str]
    states: ClassVar[Sequence[str]]

    steps: int = Field(default=600, ge=1, description="How many measurements, one a second.")
    outlier_share: Number = Field(default=0.1, ge=0, le=1, description="The chance of tenfold noise in a channel.")
    seed: int = Field(default=0, description="The same seed gives the same noise.")
    rate: Rate = 1.0

    def publishes(self) -> Sequence[str]:
        return self.sensor_topic, _TRUTH_TOPIC

    def run(self, context: Context) -> None:
        generator, pacer = random.Random(self.seed), Pacer(context, self.rate)
        for seq in range(self.steps):
            truth, measured = self._sample(float(seq), generator)
            pacer.wait_for(seq)
            state = {"states": self.states, "mean": truth}
            context.publish(_TRUTH_TOPIC, {"v": VERSION, "stamp": measured.stamp, "seq": seq, **state})
            context.publish(self.sensor_topic, measured.to_body(seq))

    @abstractmethod
    def _sample(self, stamp: float, generator: random.Random) -> tuple[list[float], Measurement]:
        """The true state, and a measurement of it."""

    def _noise(self, deviation: float, generator: random.Random) -> float:
        is_outlier = generator.random() < self.outlier_share
        return generator.gauss(0.0, deviation * (_OUTLIER_FACTOR if is_outlier else 1.0))


class PortfolioSimulator(_Scenario):
    """A fund that rotates among five assets. Publishes its return in percent, with the assets' returns as C."""

    sensor_topic: ClassVar[str] = "/sensors/fund"
    states: ClassVar[Sequence[str]] = ("w1", "w2", "w3", "w4", "w5")

    def _sample(self, stamp: float, generator: random.Random) -> tuple[list[float], Measurement]:
        count = len(self.states)
        # Each asset is bought, sold, and then not held at all for half of the cycle.
        holdings = [max(0.0, math.sin(2 * math.pi * (stamp / 600 + asset / count))) for asset in range(count)]
        weights = [holding / sum(holdings) for holding in holdings]
        market = generator.gauss(0.0, 1.0)
        returns = [market + generator.gauss(0.0, 1.0) for _ in weights]
        fund = sum(weight * each for weight, each in zip(weights, returns, strict=True))
        return weights, Measurement(stamp, [fund + self._noise(0.2, generator)], C=[returns])


class AttitudeSimulator(_Scenario):
    """A telescope that slews round the Sun, never within 60 degrees of it. Publishes its quaternion with noise."""

    sensor_topic: ClassVar[str] = "/sensors/attitude"
    states: ClassVar[Sequence[str]] = ("qw", "qx", "qy", "qz")

    def _sample(self, stamp: float, generator: random.Random) -> tuple[list[float], Measurement]:
        # The Sun is along z. The telescope comes in from 90 degrees, skirts the cone, and leaves again.
        tilt = math.radians(60 + 30 * max(0.0, math.cos(2 * math.pi * stamp / 600)) ** 2)
        azimuth = 2 * math.pi * stamp / 900
        along, across = math.cos(tilt / 2), math.sin(tilt / 2)
        cosine, sine = math.cos(azimuth / 2), math.sin(azimuth / 2)
        quaternion = [along * cosine, across * cosine, across * sine, along * sine]
        return quaternion, Measurement(stamp, [part + self._noise(0.03, generator) for part in quaternion])
