"""The kinds of plugin. A plugin is a record of typed parameters that states its mathematics as data."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from pydantic import Field, field_validator, model_validator

from mmfilter.plugin.parameters import Name, Names, Number, Parameters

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
        """The states' names and their motion."""


class Noise(Plugin):
    """How a sensor's channels err."""

    kind: ClassVar[str] = "noise"

    @abstractmethod
    def law(self) -> NoiseLaw:
        """The penalty of a residual, and its MM weight."""


class Sensor(Plugin):
    """What is measured of the state."""

    kind: ClassVar[str] = "sensor"

    noise: Noise = Field(description="The noise law, such as {type: student_t, scale: 0.5}.")
    columns: Names | None = Field(
        default=None, description="Where a table holds the channels. By default, under the channels' names."
    )
    id_column: Name | None = Field(
        default=None, description="For a table with a row a reading: the column that names the channel."
    )
    value_column: Name | None = Field(
        default=None, description="For a table with a row a reading: the column that holds the value."
    )
    variance_columns: Sequence[Name] | None = Field(
        default=None, description="Where a table holds each reading's variance: one column, or one a channel."
    )
    sd_columns: Sequence[Name] | None = Field(default=None, description="The same, for standard deviations.")
    C_columns: Sequence[Name] | None = Field(
        default=None, description="Where a table holds a linear sensor's C for each measurement, row by row."
    )
    topic: str | None = Field(default=None, description="Where its messages arrive. By default /sensors/NAME.")
    ros: Mapping[str, Any] | None = Field(
        default=None, description="Where ROS or a bag holds its readings, such as {topic: /fix, type: NavSatFix}."
    )
    timeout: Number | None = Field(default=None, gt=0, description="Seconds of silence after which it is reported.")

    @model_validator(mode="before")
    @classmethod
    def _spell_out_a_row_a_reading(cls, settings: Any) -> Any:
        """`columns: [anchor_id, range_m]` cannot mean two channels, as an identifier is no measurement."""
        if isinstance(settings, Mapping) and not settings.keys() & {"id_column", "value_column"}:
            match settings.get("columns"):
                case [str(first), second] if first.casefold().endswith(("_id", "anchor")):
                    others = {key: value for key, value in settings.items() if key != "columns"}
                    return {**others, "id_column": first, "value_column": second}
        return settings

    @field_validator("variance_columns", "sd_columns", "C_columns", mode="before")
    @classmethod
    def _flatten(cls, names: Any) -> Any:
        rows = names if isinstance(names, (list, tuple)) else [names]
        flat = [name for row in rows for name in (row if isinstance(row, (list, tuple)) else [row])]
        return None if names is None else flat

    @field_validator("noise", mode="before")
    @classmethod
    def _build_noise(cls, settings: object) -> Noise:
        from mmfilter.plugin.registry import installed_plugins

        return installed_plugins().build(Noise, settings)  # type: ignore[type-abstract]

    @abstractmethod
    def observation(self, states: Sequence[str]) -> LinearObservation | Observation:
        """What the sensor would read without noise, given the names of the model's states."""


class Surrogate(Plugin):
    """The convex quadratic that bounds the objective from above in each iteration."""

    kind: ClassVar[str] = "surrogate"

    @abstractmethod
    def curvature(self) -> Curvature:
        """The bound touches the objective and is tangent to it, so only its curvature is left to choose."""


class Constraint(Plugin):
    """A rule that every estimate obeys."""

    kind: ClassVar[str] = "constraint"

    states: Names = Field(description="The states that it constrains.")

    @abstractmethod
    def conditions(self) -> Sequence[Condition]:
        """The conditions that must all hold, on the vector of `states` in their order."""


class NodeType(Plugin):
    """A process that a launch file can start. `mmfilter_nodes` has the base class to build one on."""

    kind: ClassVar[str] = "node"

    @abstractmethod
    def run(self, context: Any) -> None:
        """Does the node's work, in its own process, until it is finished or told to stop."""
