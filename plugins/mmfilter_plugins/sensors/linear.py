"""Linear sensors."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from mmfilter import LinearObservation, Matrix, Names, Sensor


class Direct(Sensor):
    """Measures states directly, with one channel for each."""

    states: Names = Field(description="The states that it reads.")

    def observation(self, states: Sequence[str]) -> LinearObservation:
        return LinearObservation(states=self.states, channels=self.states, C=np.eye(len(self.states)))


class LinearSensor(Sensor):
    """y = C x. A measurement may give its own C."""

    C: Matrix = Field(description="A row a channel, and a column a state.")
    channels: Names | None = Field(default=None, description="The channels' names. By default y0, y1 and so on.")

    def observation(self, states: Sequence[str]) -> LinearObservation:
        matrix = np.array(self.C)
        if matrix.shape == (len(states), 1):  # a flat list is one channel's row
            matrix = matrix.T
        channels = self.channels or [f"y{i}" for i in range(len(matrix))]
        return LinearObservation(states=states, channels=channels, C=matrix)
