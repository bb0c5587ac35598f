"""Prints the listing of `mmfilter plugins`, from each installed type's docstring and fields."""

import inspect
import json
import types
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo
from rich.console import Console
from rich.padding import Padding
from rich.table import Table

import mmfilter
from mmfilter import (
    ConfigError,
    Constraint,
    Model,
    NodeType,
    Noise,
    Plugin,
    ReaderType,
    Sensor,
    Surrogate,
    unknown_name,
)

_KINDS: Sequence[Any] = (Model, Sensor, Noise, Surrogate, Constraint, NodeType, ReaderType)
_TYPE_NAMES: Mapping[Any, str] = {float: "number", int: "integer", str: "text", bool: "true | false", Path: "path"}


def show_plugins(only: str | None) -> None:
    """Prints every installed type, or only those whose kind or name is `only`."""
    registry = mmfilter.installed_plugins()
    entries = [(base, name, plugin) for base in _KINDS for name, plugin in registry.types(base).items()]
    chosen = [entry for entry in entries if only in (None, entry[0].kind, entry[1])]
    if not chosen:
        known = [*(base.kind for base in _KINDS), *(name for _, name, _ in entries)]
        raise ConfigError(unknown_name("kind or type", only, known))
    console = Console(markup=False, emoji=False, highlight=False)  # a plugin's text is shown as written
    sensors = [name for base, name, _ in chosen if base is Sensor]
    for base, name, plugin in chosen:
        fields = {key: field for key, field in plugin.model_fields.items() if not _is_shared(plugin, key)}
        _show(console, f"{base.kind} {name}", registry.provider(base, name), plugin.__doc__ or "", fields)
        if base is Sensor and name == sensors[-1]:
            shared = {key: field for key, field in Sensor.model_fields.items() if _is_shared(Sensor, key)}
            _show(console, "every sensor", "mmfilter", "Any type of sensor also takes these keys.", shared)


def _is_shared(plugin: type[Plugin], key: str) -> bool:
    """Returns whether this is an optional key of every sensor, to which the plugin gives no meaning of its own."""
    common, own = Sensor.model_fields.get(key), plugin.model_fields[key]
    if common is None or not issubclass(plugin, Sensor) or own.is_required():
        return False
    return (own.description, own.default) == (common.description, common.default)


def _show(console: Console, title: str, provider: str | None, text: str, fields: Mapping[str, FieldInfo]) -> None:
    console.print(title, style="bold", end="")
    console.print(f"  ({provider})", style="dim")
    console.print(Padding(inspect.cleandoc(text), (0, 0, 0, 2), expand=False))
    if fields:
        console.print(Padding(_parameters(fields), (0, 0, 0, 2), expand=False))
    console.print()


def _parameters(fields: Mapping[str, FieldInfo]) -> Table:
    table = Table(box=None, header_style="dim")
    for title in ("parameter", "type", "default", "meaning"):
        table.add_column(title, overflow="fold")
    for name, field in fields.items():
        table.add_row(field.alias or name, _describe_type(field.annotation), _default(field), field.description)
    return table


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default_factory is not None:
        return "computed"
    value = field.default
    return "none" if value is None else value if isinstance(value, str) else json.dumps(value, default=str)


def _describe_type(annotation: Any) -> str:
    """Returns a field's type in the terms of a YAML file, such as `[number]`."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        return _describe_type(arguments[0])
    if origin is typing.Literal:
        return " | ".join(map(str, arguments))
    if origin in (typing.Union, types.UnionType):
        return " | ".join(_describe_type(each) for each in arguments if each is not type(None))
    if origin in (list, tuple, Sequence) and arguments:
        return f"[{_describe_type(arguments[0])}]"
    if origin in (dict, Mapping) and arguments:
        return f"{{name: {_describe_type(arguments[1])}}}"
    if (
        isinstance(annotation, type)
        and issubclass(annotation, mmfilter.Parameters)
        and not issubclass(annotation, Plugin)
    ):
        return f"{{{', '.join(annotation.model_fields)}}}"
    return _TYPE_NAMES.get(annotation) or str(getattr(annotation, "__name__", annotation)).lower()
