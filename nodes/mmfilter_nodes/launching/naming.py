"""Applies namespaces and remappings, which turn the names that a node uses into those on the bus."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import Field

from mmfilter import ConfigError, Name, Parameters, unknown_name
from mmfilter_nodes.bus.messages import DIAGNOSTICS_TOPIC, REPLY_TOPIC, REQUEST_TOPIC, checked_topic

SHARED_TOPICS = (DIAGNOSTICS_TOPIC, REQUEST_TOPIC, REPLY_TOPIC)
"""These topics are the same in every namespace, because their messages name the node that they concern."""
MAX_NAMESPACE = 255
"""In characters. A namespace is repeated in every topic within it."""


class Remap(Parameters):
    """One item of an entry's `remap` list."""

    from_: Name = Field(alias="from")
    to: Name


@dataclass(frozen=True)
class Naming:
    """The namespace and the remappings that apply at one place in a launch file."""

    namespace: str = ""
    """It is empty at the root, and otherwise has the form `/fleet/robot1`."""
    remaps: Mapping[str, str] = field(default_factory=dict)
    seen: list[str] = field(default_factory=list)
    """Every topic resolved in this launch so far, by its node's own name. It shows whether a remapping was used."""

    def within(self, namespace: str, remaps: Sequence[Remap]) -> Naming:
        """Returns the naming inside an entry. A namespace or a target with a leading slash starts from the root."""
        if not re.fullmatch(r"/?([^\W_][\w.-]*(/|\Z))*", namespace):
            raise ConfigError(f"expected a namespace such as robot1 or /fleet/robot1, got {namespace!r}", ["namespace"])
        inner = _resolve(self.namespace, namespace).rstrip("/")
        if len(inner) > MAX_NAMESPACE:
            raise ConfigError(f"is longer than the limit of {MAX_NAMESPACE} characters", ["namespace"])
        own: dict[str, str] = {}
        for index, remap in enumerate(remaps):
            source = _check_remappable(_resolve("", remap.from_), index, "from")
            if source in own:
                raise ConfigError(f"{source} is remapped twice", ["remap", index, "from"])
            own[source] = _check_remappable(_resolve(inner, remap.to), index, "to")
        return Naming(inner, {**self.remaps, **own} if own else self.remaps, self.seen)

    def node_name(self, name: str) -> str:
        return f"{self.namespace[1:]}/{name}" if self.namespace else name

    def own_names(self, topics: Sequence[str]) -> dict[str, str]:
        """Returns a map from each topic's name on the bus to the node's own name for it. Raises if two collide."""
        self.seen.extend(topics)
        by_bus_name: dict[str, str] = {}
        for topic in topics:
            on_bus = self.on_bus(topic)
            if by_bus_name.setdefault(on_bus, topic) != topic:
                clash = f"{by_bus_name[on_bus]} and {topic} would both be {on_bus}"
                raise ConfigError(f"{clash}; expected a topic for each", ["remap"])
        return by_bus_name

    def on_bus(self, topic: str) -> str:
        """Returns the name that a node's topic has on the bus."""
        return topic if topic in SHARED_TOPICS else self.remaps.get(topic, self.namespace + topic)


def refuse_unused(remaps: Sequence[Remap], topics: Sequence[str]) -> None:
    """Raises if a remapping matches none of the topics. A misspelt one would silently leave a node unconnected."""
    for index, remap in enumerate(remaps):
        if (source := _resolve("", remap.from_)) not in topics:
            raise ConfigError(unknown_name("topic", source, topics), ["remap", index, "from"])


def _resolve(namespace: str, name: str) -> str:
    return name if name.startswith("/") else f"{namespace}/{name}"


def _check_remappable(topic: str, index: int, key: str) -> str:
    """Returns the topic if it is valid and may take part in a remapping."""
    if topic in SHARED_TOPICS:
        raise ConfigError(f"{topic} is shared by all nodes, and takes no part in remapping", ["remap", index, key])
    return checked_topic(topic, "remap", index, key)
