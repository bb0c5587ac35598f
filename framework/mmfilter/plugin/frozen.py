"""Read-only lists and dicts for settings. An estimator reads its settings once, and would miss a later change.

They are subclasses, and not tuples and mapping proxies, so that they pickle and still equal lists and dicts.
A copy is made in order to be changed, so `copy` gives plain ones.
"""

import copy
import sys
from typing import Any, NoReturn


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("settings cannot be changed in place; make a new plugin and a new estimator with the new value")


class FrozenList(list[Any]):
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse
    labels: Any = None
    """The entries' labels, if it was made from labelled data. They put it in order once the names are known."""

    def __reduce__(self) -> tuple[Any, ...]:
        return frozen, (list(self),), vars(self) or None

    def __copy__(self) -> list[Any]:
        return list(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> list[Any]:
        return copy.deepcopy(list(self), memo)


class FrozenDict(dict[Any, Any]):
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return frozen, (dict(self),)

    def __copy__(self) -> dict[Any, Any]:
        return dict(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[Any, Any]:
        return copy.deepcopy(dict(self), memo)


def frozen(value: Any) -> Any:
    """Returns a read-only copy of nested lists, tuples, dicts and arrays. Anything else is returned as it is."""
    kind = type(value)
    if kind in (list, tuple):
        return (FrozenList if kind is list else tuple)(map(frozen, value))
    if kind is dict:
        return FrozenDict((key, frozen(item)) for key, item in value.items())
    if "numpy" in sys.modules and isinstance(value, sys.modules["numpy"].ndarray):  # commands start faster without it
        value = value.copy()
        value.flags.writeable = False
    return value


def thawed(value: Any) -> Any:
    """Returns nested lists and dicts as plain ones, which YAML and other writers need."""
    if isinstance(value, list):
        return [thawed(item) for item in value]
    return {key: thawed(item) for key, item in value.items()} if isinstance(value, dict) else value
