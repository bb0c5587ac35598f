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
from mmfilter import ConfigError, Constraint, Model, NodeType, Noise, Plugin, Sensor, Surrogate, unknown_name

_KINDS: Sequence[Any] = (Model, Sensor, Noise, Surrogate, Constraint, NodeType)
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
    for base, name, plugin in chosen:
        console.print(f"{base.kind} {name}", style="bold", end="")
        console.print(f"  ({registry.provider(base, name)})", style="dim")
        console.print(Padding(inspect.cleandoc(plugin.__doc__ or ""), (0, 0, 0, 2), expand=False))
        if plugin.model_fields:
            console.print(Padding(_parameters(plugin), (0, 0, 0, 2), expand=False))
        console.print()


def _parameters(plugin: type[Plugin]) -> Table:
    table = Table(box=None, header_style="dim")
    for title in ("parameter", "type", "default", "meaning"):
        table.add_column(title, overflow="fold")
    for name, field in plugin.model_fields.items():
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
    return _TYPE_NAMES.get(annotation) or str(getattr(annotation, "__name__", annotation)).lower()
