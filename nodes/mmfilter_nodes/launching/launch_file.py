"""Reads a launch file into the nodes that it would start, and refuses it if any of them could not run."""

import contextlib
import functools
import os
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mmfilter import ConfigError, MMFilterError, NodeType, installed_plugins, read_yaml, unknown_name
from mmfilter_nodes.launching.entries import Arg, Condition, File, Group, Include, Namespaced, NodeEntry
from mmfilter_nodes.launching.naming import Naming, refuse_unused
from mmfilter_nodes.launching.substitutions import Budget, Scope
from mmfilter_nodes.logs.inputs import Inputs, paths_in
from mmfilter_nodes.runtime.node import Node

MAX_ACTIONS = 10_000
MAX_INCLUDE_DEPTH = 16
MAX_NODES = 500
_ACTIONS = ("arg", "node", "include", "group")


@dataclass(frozen=True)
class PlannedNode:
    """A checked node that is ready to start. Its name and topics are those that it has on the bus."""

    name: str
    entry: NodeEntry
    node: Node
    subscribes: Sequence[str]
    publishes: Sequence[str]
    renamed: dict[str, str]
    """Maps a topic's name on the bus to the node's own name for it, where the two differ."""


def parse_arguments(texts: Sequence[str]) -> dict[str, str]:
    """Returns the values of NAME:=VALUE arguments by name."""
    pairs = [word.partition(":=") for word in texts]
    for word, (name, separator, _) in zip(texts, pairs, strict=True):
        if not (name and separator):
            raise ConfigError(f"expected a launch argument as name:=value, got {word!r}")
    return {name: value for name, _, value in pairs}


def load(file: Path, arguments: Mapping[str, Any]) -> list[PlannedNode]:
    """Returns the nodes of a launch file and of the files that it includes."""
    # Checking a node can take long, so a first pass only expands the files, to refuse at once those over a limit.
    files = _Files()
    _Reader(files, builds_nodes=False).read_file(file, arguments, {}, ())
    reader = _Reader(files, builds_nodes=True)
    reader.read_file(file, arguments, {}, ())
    if not reader.nodes:
        raise ConfigError("starts no node", file=file)
    with _locating_errors(file=file):
        _refuse_overwriting(list(reader.nodes.values()), reader.files)
    return list(reader.nodes.values())


@contextlib.contextmanager
def _locating_errors(*key: str | int, file: Path | None = None) -> Iterator[None]:
    """Adds a key and a file to the errors raised in the block, so that they say where the mistake is."""
    try:
        yield
    except ConfigError as error:
        raise error.under(*key, file=file) from None
    except MMFilterError as error:
        raise ConfigError(str(error), key, file) from None


class _Files:
    """Finds and parses each launch file only once, however often it is included."""

    def __init__(self) -> None:
        self.resolve = functools.cache(Path.resolve)
        self._entries: dict[Path, list[Any]] = {}

    def entries(self, file: Path) -> list[Any]:
        if (resolved := self.resolve(file)) not in self._entries:
            content = read_yaml(file)
            if isinstance(content, Mapping) and "model" in content:
                raise ConfigError("this is an estimator file; a launch file has a `launch:` list")
            self._entries[resolved] = File.from_mapping(content).launch
        return self._entries[resolved]


class _Reader:
    """Walks the entries of a launch file and its includes, and collects their nodes."""

    def __init__(self, files: _Files, *, builds_nodes: bool) -> None:
        self._files = files
        self._builds_nodes = builds_nodes
        self._budget = Budget()
        self.nodes: dict[str, PlannedNode] = {}
        self.files: list[Path] = []
        self._declared: list[str] = []
        self._actions = self._node_count = 0
        self._switched_off = 0
        self._naming = Naming()

    def read_file(
        self, file: Path, given: Mapping[str, Any], inherited: Mapping[str, Any], parents: tuple[Path, ...]
    ) -> None:
        """Reads one file. It must declare each `given` argument, but need not declare the `inherited` ones."""
        chain = (*parents, self._files.resolve(file))
        if chain[-1] in parents or len(chain) > MAX_INCLUDE_DEPTH:
            problem = "include each other" if chain[-1] in parents else "are nested too deep"
            raise ConfigError(f"these files {problem}: {' -> '.join(path.name for path in chain)}")
        self.files.append(file)
        first_own = len(self._declared)
        with _locating_errors(file=file):
            entries = self._files.entries(file)
            with _locating_errors("launch"):
                self._read_entries(entries, Scope(file, {**inherited, **given}, self._budget), chain)
            declared = self._declared[first_own:]
            if unknown := [name for name in given if name not in declared]:
                raise ConfigError(unknown_name("argument", unknown[0], declared))

    def _read_entries(self, entries: Sequence[Any], scope: Scope, chain: tuple[Path, ...]) -> None:
        for index, entry in enumerate(entries):
            self._actions += 1
            if self._actions > MAX_ACTIONS:
                raise ConfigError(f"includes expand to more than the limit of {MAX_ACTIONS} entries")
            if not isinstance(entry, Mapping) or len(entry) != 1:
                raise ConfigError(f"expected one of {', '.join(_ACTIONS)}, got {reprlib.repr(entry)}", [index])
            ((action, settings),) = entry.items()
            if action not in _ACTIONS:
                raise ConfigError(unknown_name("entry", action, _ACTIONS), [index])
            with _locating_errors(index, action):
                self._read_entry(action, settings, scope, chain)

    def _read_entry(self, action: str, settings: Any, scope: Scope, chain: tuple[Path, ...]) -> None:
        if action == "group" and isinstance(settings, list):
            settings = {"children": settings}
        if not _enabled(settings, scope):
            self._switched_off += 1
            return
        if action == "arg":
            self._declare(Arg.from_mapping(_without(settings, "if", "unless")), scope)
        elif action == "node":
            node = NodeEntry.from_mapping(scope.expand(settings))
            self._node_count += 1
            if self._node_count > MAX_NODES:
                raise ConfigError(f"the launch has more than the limit of {MAX_NODES} nodes")
            with self._in_namespace(node):
                if self._builds_nodes:
                    self._add_node(node)
        elif action == "include":
            include = Include.from_mapping(scope.expand(settings))
            given = {binding.name: binding.value for binding in include.arg}
            with self._in_namespace(include):
                self.read_file(scope.file.parent / include.file, given, scope.variables, chain)
        else:
            group = Group.from_mapping(_expand_except_children(settings, scope))
            with self._in_namespace(group), _locating_errors("children"):
                self._read_entries(group.children, Scope(scope.file, dict(scope.variables), self._budget), chain)

    @contextlib.contextmanager
    def _in_namespace(self, entry: Namespaced) -> Iterator[None]:
        """Applies an entry's namespace and remappings in the block, and then refuses any remapping that was unused."""
        outer, first_topic, switched_off = self._naming, len(self._naming.seen), self._switched_off
        self._naming = outer.within(entry.namespace, entry.remap)
        yield
        self._naming = outer
        # An unused remapping may be for a node that is switched off.
        if entry.remap and self._builds_nodes and self._switched_off == switched_off:
            refuse_unused(entry.remap, outer.seen[first_topic:])

    def _declare(self, arg: Arg, scope: Scope) -> None:
        self._declared.append(arg.name)
        if arg.name in scope.variables:
            return  # the default is not expanded, as it may name an environment variable that is not set
        advice = f"give {arg.name}:=VALUE. {arg.description}".strip()
        if "default" not in arg.model_fields_set:
            raise ConfigError(f"the argument {arg.name!r} has no default; {advice}")
        try:
            scope.variables[arg.name] = scope.expand(arg.default)
        except ConfigError as error:
            raise ConfigError(f"{error}; or {advice}", ["default"]) from None

    def _add_node(self, entry: NodeEntry) -> None:
        """Builds and checks a node, and adds it under its name on the bus."""
        name = self._naming.node_name(entry.name or entry.type)
        registry = installed_plugins()
        types = registry.types(NodeType)  # type: ignore[type-abstract]
        if entry.type not in types:
            texts = [unknown_name("node type", entry.type, types), *registry.problems]
            raise ConfigError(". ".join(texts), ["type"])
        if name in self.nodes:
            raise ConfigError(f"another node is named {name!r}; give each its own name", ["name"])
        if not name.isprintable():
            raise ConfigError(f"expected printable text, got {name!r}", ["name"])
        with _locating_errors("params"):
            try:
                node = types[entry.type].from_mapping(entry.params)
                if not isinstance(node, Node):
                    raise ConfigError(f"node type {entry.type!r} is not a subclass of mmfilter_nodes.Node")
                node.check()
                subscribes, publishes = list(node.subscribes()), list(node.publishes())
            except MMFilterError:
                raise
            except Exception as error:
                raise ConfigError(f"node type {entry.type!r} raised {error!r}") from error
        if entry.respawn and node.writes():
            raise ConfigError(f"a restart would destroy what this node wrote to {node.writes()[0]}", ["respawn"])
        if entry.respawn and entry.required:
            raise ConfigError("a required node ends the launch, so it cannot respawn; choose one", ["required"])
        own_names = self._naming.own_names([*subscribes, *publishes])
        self.nodes[name] = PlannedNode(
            name=name,
            entry=entry,
            node=node,
            subscribes=[self._naming.on_bus(topic) for topic in subscribes],
            publishes=[self._naming.on_bus(topic) for topic in publishes],
            renamed={on_bus: own for on_bus, own in own_names.items() if on_bus != own},
        )


def _enabled(settings: Any, scope: Scope) -> bool:
    """Returns whether an entry is switched on.

    Only its condition is expanded, so that an entry that is switched off needs none of its arguments.
    """
    keys = [key for key in ("if", "unless") if isinstance(settings, Mapping) and key in settings]
    if not keys:
        return True
    condition = Condition.from_mapping(scope.expand({key: settings[key] for key in keys}))
    return condition.if_ and not condition.unless


def _without(settings: Any, *keys: str) -> Any:
    """Returns a mapping without these keys. Any other value is returned as it is, for validation to refuse."""
    if not isinstance(settings, Mapping):
        return settings
    return {key: value for key, value in settings.items() if key not in keys}


def _expand_except_children(settings: Any, scope: Scope) -> Any:
    """Expands a group's own keys. Its children are expanded later, one by one, as they may declare arguments."""
    return {**settings, **scope.expand(_without(settings, "children"))} if isinstance(settings, Mapping) else settings


def _refuse_overwriting(nodes: Sequence[PlannedNode], launch_files: Sequence[Path]) -> None:
    """Raises if a node would write a launch file, or a file that any other parameter names."""
    keys = [Path(name) for variable in ("MMFILTER_KEY", "MMFILTER_BUS_KEY") if (name := os.environ.get(variable))]
    for writer in nodes:
        for output in (*writer.node.writes(), *writer.node.keeps()):
            users = [("the launch", file) for file in (*launch_files, *keys)]
            for other in nodes:
                users += [(f"node {other.name!r}", path) for path in paths_in(other.node)]
            with contextlib.suppress(ValueError):  # the parameter that names the output itself is not a clash
                users.remove((f"node {writer.name!r}", output))
            for user, path in users:
                if output in Inputs([path]):
                    raise ConfigError(f"node {writer.name!r} would write {output}, which {user} also uses")
