"""Describes the public surface as plain data. surface.json is what this printed for release 0.1.0."""

import dataclasses
import enum
import importlib
import inspect
import json
import re
from importlib.metadata import entry_points
from pathlib import Path

import pydantic
import typer

import mmfilter
import mmfilter_nodes

MODULES = ("mmfilter", "mmfilter.testing", "mmfilter_plugins", "mmfilter_nodes")
KINDS = (mmfilter.Model, mmfilter.Sensor, mmfilter.Noise, mmfilter.Surrogate, mmfilter.Constraint, mmfilter.NodeType)
MADE_BY_MMFILTER = (mmfilter.Estimate, mmfilter.Track, mmfilter.Fit, mmfilter_nodes.Context)
"""Users read these and never construct them, so their constructors are not public."""
REQUIRED = "required"


def describe(launch_folder):
    """`names` lists what exists. `calls` gives each function's arguments, and `keys` each record's settings."""
    surface = {"names": set(), "calls": {}, "keys": {}}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            _describe_object(surface, f"{module.__name__}.{name}", getattr(module, name))
    registry = mmfilter.installed_plugins()
    _describe_members(surface, "mmfilter.installed_plugins()", type(registry))
    for kind in KINDS:
        for name, plugin in registry.types(kind).items():
            if registry.provider(kind, name).startswith("mmfilter:"):
                _describe_keys(surface, f"{kind.kind} {name}", plugin)
    (script,) = entry_points(group="console_scripts", name="mmfilter")
    _describe_command(surface, "mmfilter", typer.main.get_command(importlib.import_module(script.module).app))
    for path in Path(launch_folder).glob("*.yaml"):
        arguments = [entry["arg"]["name"] for entry in mmfilter.read_yaml(path).get("launch", ()) if "arg" in entry]
        surface["names"] |= {f"shipped {path.stem}", *(f"shipped {path.stem} {name}:=" for name in arguments)}
    return {**surface, "names": sorted(surface["names"])}


def _describe_object(surface, path, value):
    surface["names"].add(path)
    if inspect.isfunction(value):
        surface["calls"][path] = _arguments(value)
    elif inspect.isclass(value) and value.__module__.startswith("mmfilter"):
        public = [getattr(mmfilter, name) for name in mmfilter.__all__]
        bases = [base for base in value.__mro__[1:] if base.__module__ == "builtins" or base in public]
        surface["names"] |= {f"{path} is a {base.__name__}" for base in bases}
        _describe_members(surface, path, value)
        if issubclass(value, pydantic.BaseModel):
            _describe_keys(surface, path, value)
        elif inspect.isfunction(value.__init__) and value not in MADE_BY_MMFILTER and not issubclass(value, enum.Enum):
            surface["calls"][path] = _arguments(value.__init__)


def _describe_members(surface, path, owner):
    own = [base for base in owner.__mro__ if base.__module__.startswith("mmfilter")]
    fields = [field.name for field in dataclasses.fields(owner)] if dataclasses.is_dataclass(owner) else []
    for name in {*fields, *(name for base in own for name in vars(base))}:
        if not name.startswith(("_", "model_")):
            surface["names"].add(f"{path}.{name}")
            member = getattr(owner, name, None)
            if inspect.isfunction(member) or inspect.ismethod(member):
                surface["calls"][f"{path}.{name}"] = _arguments(member)


def _arguments(function):
    """Each as "name, kind, default", in order."""
    return [
        f"{each.name}, {each.kind.description}, {REQUIRED if _is_required(each) else _text(each.default)}"
        for each in inspect.signature(function).parameters.values()
    ]


def _is_required(argument):
    return argument.default is argument.empty and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)


def _describe_keys(surface, path, record):
    surface["keys"][path] = {}
    for name, field in record.model_fields.items():
        default = "computed" if field.default_factory else _text(field.default)
        surface["keys"][path][field.alias or name] = REQUIRED if field.is_required() else default
        is_record = inspect.isclass(field.annotation) and issubclass(field.annotation, mmfilter.Parameters)
        if is_record and not issubclass(field.annotation, mmfilter.Plugin):
            _describe_keys(surface, f"{path}.{name}", field.annotation)


def _describe_command(surface, path, command):
    positional = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each not in positional]
    surface["keys"][path] = {
        **{f"argument {place}": REQUIRED if each.required else "optional" for place, each in enumerate(positional)},
        **{flag: REQUIRED if each.required else _text(each.default) for each in options for flag in each.opts},
    }
    for name, subcommand in getattr(command, "commands", {}).items():
        _describe_command(surface, f"{path} {name}", subcommand)


def _text(value):
    return "none" if value is inspect.Parameter.empty else re.sub(r" at 0x\w+", "", repr(value))


def broken_promises(released, present):
    """Words for each way in which a program written for `released` could fail on `present`."""
    broken = [f"{name} is gone" for name in released["names"] if name not in present["names"]]
    for path, old in released["calls"].items():
        new = present["calls"].get(path, [])
        by_position = [each for each in old if "positional" in each.split(", ")[1]]
        if new[: len(by_position)] != by_position or not set(old) <= set(new):
            broken.append(f"{path} took ({'; '.join(old)}), and now takes ({'; '.join(new)})")
        broken += [f"{path} needs {each}" for each in new if each not in old and each.endswith(REQUIRED)]
    for path, old in released["keys"].items():
        new = present["keys"].get(path, {})
        for key, default in old.items():
            if key not in new or default not in (REQUIRED, new[key]):
                broken.append(f"{path}: {key} was {default}, and is now {new.get(key, 'gone')}")
        broken += [f"{path} needs {key}" for key in new if key not in old and new[key] == REQUIRED]
    return broken


if __name__ == "__main__":
    print(json.dumps(describe("launch"), indent=1, sort_keys=True))
