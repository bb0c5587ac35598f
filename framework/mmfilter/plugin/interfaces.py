"""The base class of each kind of plugin: a record of parameters, with one method that states its mathematics."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field

from mmfilter.plugin.parameters import Names, Parameters

if TYPE_CHECKING:
    from mmfilter.plugin.conditions import Condition
    from mmfilter.plugin.forms import Curvature, Dynamics, LinearDynamics, LinearObservation, NoiseLaw, Observation


class Plugin(Parameters):
    """The fields are the parameters, and the docstring is the help that `mmfilter plugins` shows."""

    kind: ClassVar[str]
    tunable: ClassVar[Mapping[str, tuple[float, float]]] = {}
    """A model's or noise law's positive parameters that `fit` may learn, each with its least and greatest value."""


class Model(Plugin):
    """How the state moves between measurements."""

    kind: ClassVar[str] = "model"

    @abstractmethod
    def dynamics(self) -> LinearDynamics | Dynamics:
        """Returns the states' names and how they move."""


class Noise(Plugin):
    """How a sensor's channels err."""

    kind: ClassVar[str] = "noise"

    @abstractmethod
    def law(self) -> NoiseLaw:
        """Returns the penalty of a residual, and its MM weight."""


class SensorModel(Plugin):
    """The mathematics of a sensor. Plugins subclass `Sensor`, which adds where its readings come from."""

    kind: ClassVar[str] = "sensor"

    noise: Noise = Field(description="The noise law, such as {type: student_t, scale: 0.5}.")

    @abstractmethod
    def observation(self, states: Sequence[str]) -> LinearObservation | Observation:
        """Returns what the sensor would read without noise, given the names of the model's states."""


class Surrogate(Plugin):
    """The convex quadratic that bounds the objective from above in each iteration."""

    kind: ClassVar[str] = "surrogate"

    @abstractmethod
    def curvature(self) -> Curvature:
        """Returns the bound's curvature. Its value and gradient are the objective's, so only this is free."""


class Constraint(Plugin):
    """A rule that every estimate obeys."""

    kind: ClassVar[str] = "constraint"

    states: Names = Field(description="The states that it constrains.")

    @abstractmethod
    def conditions(self) -> Sequence[Condition]:
        """Returns the conditions that must all hold, on the vector of `states` in their order."""


class NodeType(Plugin):
    """A process that a launch file can start. `mmfilter_nodes` has the base class to build one on."""

    kind: ClassVar[str] = "node"

    @abstractmethod
    def run(self, context: Any) -> None:
        """Does the node's work, in its own process, until it is finished or told to stop."""
