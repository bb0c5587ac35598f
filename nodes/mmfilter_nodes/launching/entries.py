"""The keys of a launch file's entries."""

from pathlib import Path
from typing import Any

from pydantic import Field

from mmfilter import Name, Number, Parameters
from mmfilter_nodes.launching.naming import Remap


class File(Parameters):
    launch: list[Any] = Field(description="A list of arg, node, include and group entries.")


class Condition(Parameters):
    if_: bool = Field(default=True, alias="if")
    unless: bool = False


class Arg(Condition):
    name: Name
    default: Any = None
    description: str = ""


class Namespaced(Condition):
    namespace: str = ""
    remap: list[Remap] = Field(default_factory=list)


class NodeEntry(Namespaced):
    type: str
    name: Name | None = None
    params: dict[str, Any] = Field(default_factory=dict)
    respawn: bool = False
    respawn_delay: Number | None = Field(default=None, ge=0)
    required: bool = False


class Binding(Parameters):
    name: Name
    value: Any


class Include(Namespaced):
    file: Path
    arg: list[Binding] = Field(default_factory=list)


class Group(Namespaced):
    children: list[Any]
