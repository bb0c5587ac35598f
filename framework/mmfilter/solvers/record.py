"""A record is one flat array: the filter's whole state, and the result of the step that led to it.

Copying it is all that a result, a history entry or an undo costs.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mmfilter.arrays import Array, padded


class RecordLayout:
    """Where each part lies in a record, and the names that give the parts meaning."""

    def __init__(
        self,
        header: Mapping[str, int],
        states: Sequence[str],
        controls: int,
        channels: Mapping[str, int],
        constraints: Sequence[str],
    ) -> None:
        self.header = dict(header)
        self.states = tuple(states)
        self.sensors = tuple(channels)
        self.channel_counts = tuple(channels.values())
        self.constraints = tuple(constraints)
        n, widest, total = len(states), max(self.channel_counts), sum(self.channel_counts)
        self.shapes: dict[str, tuple[int, ...]] = {
            "header": (padded(len(header)),),
            "root": (n, padded(n)),
            "mean": (n,),
            "covariance": (n, n),
            **dict.fromkeys(("weights", "residuals", "innovations"), (widest,)),
            "flags": (len(constraints),),
            "control": (controls,),
            **dict.fromkeys(("streaks", "offsets", "unopposed", "heard", "intervals"), (total,)),
            **dict.fromkeys(("first_readings", "gathered"), (total,)),
            "unknown": (n,),
            "first_time": (1,),
        }
        self.slices, self.size = {}, 0
        for name, shape in self.shapes.items():
            self.slices[name] = slice(self.size, self.size + math.prod(shape))
            self.size += math.prod(shape)
        first = self.slices["covariance"].start
        self.covariance_rows = [slice(first + i * n, first + (i + 1) * n) for i in range(n)]

    def part(self, record: Array, name: str) -> Array:
        """A view of one part."""
        view = record[self.slices[name]].reshape(self.shapes[name])
        return view[:, : len(view)] if name == "root" else view

    def sensor_part(self, record: Array, name: str, sensor: int) -> Array:
        """A view of one sensor's share of a part that has a number for every channel."""
        first = sum(self.channel_counts[:sensor])
        return self.part(record, name)[first : first + self.channel_counts[sensor]]

    def integer(self, record: Array, name: str) -> int:
        return int(record.view(np.int64)[self.header[name]])

    def set_integer(self, record: Array, name: str, value: int) -> None:
        record.view(np.int64)[self.header[name]] = value
