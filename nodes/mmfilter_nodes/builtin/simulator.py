"""The vehicle of the paper's second experiment."""

from __future__ import annotations

import itertools
import math
import random
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pydantic import Field

from mmfilter import Number
from mmfilter_nodes.builtin.pacing import Pacer, Rate
from mmfilter_nodes.bus.messages import VERSION, Measurement, Topic
from mmfilter_nodes.runtime.node import Node

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context


class Simulator(Node):
    """A vehicle driving clockwise round the origin from (0, radius), and its position with outliers."""

    radius: Number = Field(default=100.0, gt=0, description="Of the road, in metres.")
    speed: Number = Field(default=4.0, description="In metres a second.")
    period: Number = Field(default=1.0, gt=0, description="Seconds between measurements.")
    steps: int | None = Field(default=None, ge=1, description="How many measurements. By default, no end.")
    variance: Number = Field(default=0.1, ge=0, description="Of a channel's ordinary noise, in m^2.")
    outlier_variance: Number = Field(default=10.0, ge=0, description="Of an outlier, in m^2.")
    outlier_share: Number = Field(default=0.1, ge=0, le=1, description="The chance of one in each channel.")
    seed: int = Field(default=0, description="The same seed gives the same noise.")
    rate: Rate = 1.0
    topic: Topic = Field(default="/sensors/gps", description="Where the measured x and y go.")
    truth_topic: Topic = Field(default="/truth", description="Where the true x, y, vx and vy go.")

    def publishes(self) -> Sequence[str]:
        return self.topic, self.truth_topic

    def run(self, context: Context) -> None:
        generator, pacer = random.Random(self.seed), Pacer(context, self.rate)
        for seq in itertools.islice(itertools.count(), self.steps):
            stamp = seq * self.period
            angle = self.speed * stamp / self.radius
            position = [self.radius * math.sin(angle), self.radius * math.cos(angle)]
            velocity = [self.speed * math.cos(angle), -self.speed * math.sin(angle)]
            truth = {"states": ["x", "y", "vx", "vy"], "mean": position + velocity}
            measured = Measurement(stamp, [value + self._noise(generator) for value in position])
            pacer.wait_for(stamp)
            context.publish(self.truth_topic, {"v": VERSION, "stamp": stamp, "seq": seq, **truth})
            context.publish(self.topic, measured.to_body(seq))

    def _noise(self, generator: random.Random) -> float:
        is_outlier = generator.random() < self.outlier_share
        return generator.gauss(0.0, math.sqrt(self.outlier_variance if is_outlier else self.variance))
