"""Declares the keys that each kind of entry in a launch file takes."""

from pathlib import Path
from typing import Any

from pydantic import Field

from mmfilter import Name, Number, Parameters
from mmfilter_nodes.launching.naming import Remap


class File(Parameters):
    """The top level of a launch file."""

    launch: list[Any] = Field(description="A list of arg, node, include and group entries.")


class Condition(Parameters):
    """The keys that switch any entry on or off."""

    if_: bool = Field(default=True, alias="if")
    unless: bool = False


class Arg(Condition):
    """An `arg` entry, which declares a launch argument."""

    name: Name
    default: Any = None
    description: str = ""


class Namespaced(Condition):
    """The keys that rename the topics of a node, or of all the nodes in an include or a group."""

    namespace: str = ""
    remap: list[Remap] = Field(default_factory=list)


class NodeEntry(Namespaced):
    """A `node` entry, which starts one process."""

    type: str
    name: Name | None = None
    params: dict[str, Any] = Field(default_factory=dict)
    respawn: bool = False
    respawn_delay: Number | None = Field(default=None, ge=0)
    required: bool = False


class Binding(Parameters):
    """A value for one argument of an included file."""

    name: Name
    value: Any


class Include(Namespaced):
    """An `include` entry, which reads another launch file."""

    file: Path
    arg: list[Binding] = Field(default_factory=list)


class Group(Namespaced):
    """A `group` entry, which gives its children their own scope and namespace."""

    children: list[Any]
