"""Finds plugins, and builds them from settings."""

import functools
import logging
import reprlib
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, TypeVar, cast

import pluggy

from mmfilter.errors import ConfigError, blaming, unknown_name
from mmfilter.plugin import hookspecs
from mmfilter.plugin.interfaces import Constraint, Model, NodeType, Noise, Plugin, ReaderType, SensorModel, Surrogate

logger = logging.getLogger("mmfilter")

_Kind = TypeVar("_Kind", bound=Plugin)
_BASES = (Model, SensorModel, Noise, Surrogate, Constraint, NodeType, ReaderType)
_HOOKS = {f"mmfilter_{base.kind}s": base for base in _BASES}


class Registry:
    """The plugin types on offer. A faulty package is noted in `problems`, and the others keep working."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        self._manager = pluggy.PluginManager("mmfilter")
        self._manager.add_hookspecs(hookspecs)
        self._types: dict[str, dict[str, type[Plugin]]] = {base.kind: {} for base in _HOOKS.values()}
        self._providers: dict[tuple[str, str], str] = {}
        self._half_imported: dict[str, object] = {}

    def load_installed(self) -> None:
        """Registers the `mmfilter` entry points."""
        # The first package to claim a name gets it. Installing a package must not change what a working
        # file means, so the order is fixed, with mmfilter itself first.
        found = [(point.dist.name if point.dist else "", point) for point in entry_points(group="mmfilter")]
        for package, point in sorted(found, key=lambda pair: (pair[0] != "mmfilter", pair[0], pair[1].name)):
            name = f"{package}:{point.name}"
            try:
                hooks = point.load()
            except (Exception, SystemExit) as error:
                self._report(name, f"failed to import: {error!r}")
            else:
                if _is_half_imported(hooks):
                    self._half_imported[name] = hooks
                else:
                    self.register(hooks, name)

    def register(self, hooks: object, name: str) -> None:
        """Adds the types that a module or an object offers through its hooks."""
        if self._manager.has_plugin(name) or self._manager.is_registered(hooks):
            self._report(name, "is registered twice")
            return
        try:
            self._manager.register(hooks, name)
            self._manager.check_pending()
        except pluggy.PluginValidationError as error:
            self._report(name, f"was left out: {_misspelt_hook(self._manager, hooks) or error}")
            self._manager.unregister(name=name)
            return
        callers = self._manager.get_hookcallers(hooks) or []
        marked = {caller.name for caller in callers}
        if unmarked := [hook for hook in _HOOKS if hook not in marked and hasattr(hooks, hook)]:
            self._report(name, f"does not mark {', '.join(unmarked)} with @mmfilter.hookimpl")
        elif not callers:
            self._report(name, "has no function marked with @mmfilter.hookimpl")
        for caller in callers:
            for implementation in caller.get_hookimpls():
                if implementation.plugin is hooks and caller.name in _HOOKS:
                    self._collect(name, caller.name, implementation)

    def types(self, base: type[_Kind]) -> Mapping[str, type[_Kind]]:
        """Returns the types of one kind, such as `Constraint`, by name."""
        for name in [name for name, hooks in self._half_imported.items() if not _is_half_imported(hooks)]:
            self.register(self._half_imported.pop(name), name)
        return cast("dict[str, type[_Kind]]", dict(self._types[base.kind]))

    def provider(self, base: type[Plugin], name: str) -> str:
        """Returns the `distribution:entry point` that offers a type."""
        return self._providers[base.kind, name]

    def name_of(self, plugin: type[Plugin]) -> str:
        """Returns the `type` name under which a class is offered, or its full Python name if no hook offers it."""
        offered = (name for name, candidate in self._types[plugin.kind].items() if candidate is plugin)
        return next(offered, f"{plugin.__module__}.{plugin.__qualname__}")

    def build(self, base: type[_Kind], settings: object) -> _Kind:
        """Makes a plugin from `{type: name, ...}` or from a bare name."""
        if isinstance(settings, base):
            return settings
        if not isinstance(settings, (str, Mapping)):
            raise ConfigError(f"expected a {base.kind} as {{type: ...}}, got {reprlib.repr(settings)}")
        values: dict[Any, Any] = {"type": settings} if isinstance(settings, str) else dict(settings)
        types = self.types(base)
        if "type" not in values:
            raise ConfigError(f"this key is required; known: {', '.join(types)}", ["type"])
        name = values.pop("type")
        if not isinstance(name, str) or name not in types:
            words = ". ".join([unknown_name(f"{base.kind} type", name, types), *self.problems])
            raise ConfigError(words, [] if isinstance(settings, str) else ["type"])
        with blaming(f"{base.kind} type {name!r}"):
            return types[name].from_mapping(values)

    def _collect(self, provider: str, hook: str, implementation: pluggy.HookImpl) -> None:
        base = _HOOKS[hook]
        try:
            offered = dict(cast("Mapping[str, Any]", implementation.function()))
        except (Exception, SystemExit) as error:
            self._report(provider, f"gave no mapping of names to classes from {hook}: {error!r}")
            return
        for name, offer in offered.items():
            if not (isinstance(name, str) and isinstance(offer, type) and issubclass(offer, base)):
                expected = {SensorModel: "Sensor", ReaderType: "Reader"}.get(base, base.__name__)
                self._report(provider, f"offers {name!r}, which is not a subclass of {expected}")
            elif name in self._types[base.kind]:
                owner = self.provider(base, name)
                self._report(provider, f"claims the {base.kind} type {name!r}, which belongs to {owner}")
            else:
                self._types[base.kind][name] = offer
                self._providers[base.kind, name] = provider

    def _report(self, provider: str, problem: str) -> None:
        self.problems.append(f"Plugin {provider} {problem}")
        logger.warning("%s", self.problems[-1])


def _is_half_imported(module: object) -> bool:
    """Tells whether the module is still being imported, and so may not have defined its hooks yet.

    That happens when a plugin's module makes a sensor or an estimator at import time, which loads the registry.
    """
    return bool(getattr(getattr(module, "__spec__", None), "_initializing", False))


def _misspelt_hook(manager: pluggy.PluginManager, hooks: object) -> str | None:
    unknown = [caller.name for caller in manager.get_hookcallers(hooks) or [] if not caller.has_spec()]
    return unknown_name("hook", unknown[0], _HOOKS) if unknown else None


@functools.cache
def installed_plugins() -> Registry:
    """Returns the registry of the installed plugins, which it loads on first use."""
    registry = Registry()
    registry.load_installed()
    return registry
