"""A digest of everything that Numba builds into a function's machine code.

Numba takes the values of globals as constants, and compiles the helpers that a function calls into it. But its cache
watches only the function's own file. So an edit to a constant or a helper in another module would go unnoticed.
"""

import enum
import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = ("numba", "numpy", "scipy")
"""Numba has its own code for what these offer, so their functions count by name alone."""


def fingerprint(function: Callable[..., Any]) -> str:
    return hashlib.sha256("\n".join(_describe(function, (), set(), [])).encode()).hexdigest()


def helpers_of(function: Callable[..., Any]) -> list[Any]:
    """Returns all that the function reaches which keeps machine code of its own, each after those that it calls."""
    helpers: list[Any] = []
    list(_describe(function, (), set(), helpers))
    return helpers


def _describe(value: Any, names: tuple[str, ...], seen: set[Any], helpers: list[Any]) -> Iterator[str]:
    """Yields text that changes when the value does. `names` are all the names that the calling function uses."""
    yield type(value).__qualname__
    parts: list[Any] = []
    holders: list[Any] = []
    if isinstance(value, (int, float, complex, str, bytes, enum.Enum, np.number, np.bool_, np.dtype)):
        yield repr(value)
    elif isinstance(value, (np.ndarray, np.void)):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, (tuple, frozenset)):
        parts = [*getattr(value, "_fields", ()), *(value if isinstance(value, tuple) else sorted(value, key=repr))]
    elif isinstance(value, CodeType):
        parts = [value.co_code, value.co_consts, value.co_names]
    elif (id(value), names) not in seen:  # functions and modules may refer to each other in a circle
        seen.add((id(value), names))
        name = str(getattr(value, "__name__", ""))
        yield name
        if hasattr(value, "__wrapped__") and not isinstance(value, FunctionType):  # `compiled`, or Numba's `njit`
            parts, holders = [value.__wrapped__, *sorted(getattr(value, "targetoptions", {}).items())], [value]
        elif _is_library(value):
            pass
        elif isinstance(value, FunctionType):
            names = _names_in(value.__code__)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            parts = [value.__code__, value.__defaults__, *cells, *(value.__globals__.get(each) for each in names)]
        elif isinstance(value, (ModuleType, type)):
            parts = [vars(value).get(each) for each in names]
        for overload in _overloads_of(value):
            parts.append(overload._overload_func)
            holders.append(overload)
        if _is_library(getattr(value, "__wrapped__", None)):
            holders = []
    for part in parts:
        yield from _describe(part, names, seen, helpers)
    helpers += holders


def _is_library(value: Any) -> bool:
    home = getattr(value, "__name__" if isinstance(value, ModuleType) else "__module__", "")
    return str(home).partition(".")[0] in _LIBRARIES


def _overloads_of(function: Any) -> Iterator[Any]:
    """Yields Numba's record of each `overload` or `register_jitable` that a user has given a function."""
    from numba.core.typing.templates import builtin_registry

    for kind in [kind for key, kind in builtin_registry.globals if key is function] if callable(function) else ():
        for template in getattr(kind, "templates", ()):
            source = getattr(template, "_overload_func", None)
            if source and not _is_library(function if source.__name__ == "ov_wrap" else source):
                yield template


def _names_in(code: CodeType) -> tuple[str, ...]:
    """Returns the global and attribute names in a function's code, and in that of the functions within it."""
    inner = (name for each in code.co_consts if isinstance(each, CodeType) for name in _names_in(each))
    return (*code.co_names, *inner)
