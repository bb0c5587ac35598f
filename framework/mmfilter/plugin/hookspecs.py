"""The hooks through which a package offers plugins. Each returns classes by their `type` name.

A package names the module that holds its hooks in the `mmfilter` entry-point group.
"""

from collections.abc import Mapping

import pluggy

from mmfilter.plugin.interfaces import Constraint, Model, NodeType, Noise, ReaderType, SensorModel, Surrogate

hookspec = pluggy.HookspecMarker("mmfilter")
hookimpl = pluggy.HookimplMarker("mmfilter")

# mypy: disable-error-code="empty-body"


@hookspec
def mmfilter_models() -> Mapping[str, type[Model]]:
    """How the state moves."""


@hookspec
def mmfilter_sensors() -> Mapping[str, type[SensorModel]]:
    """What is measured of the state."""


@hookspec
def mmfilter_noises() -> Mapping[str, type[Noise]]:
    """How measurements err."""


@hookspec
def mmfilter_surrogates() -> Mapping[str, type[Surrogate]]:
    """How the objective is bounded in each iteration."""


@hookspec
def mmfilter_constraints() -> Mapping[str, type[Constraint]]:
    """What the state must obey."""


@hookspec
def mmfilter_nodes() -> Mapping[str, type[NodeType]]:
    """What a launch file can start."""


@hookspec
def mmfilter_readers() -> Mapping[str, type[ReaderType]]:
    """Which formats of log can be read."""
