"""Drops the machine code that a plugin's helpers keep, since Numba would link it in even if it is out of date."""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

from numba.core.dispatcher import Dispatcher

from mmfilter.backend.compiled import Compiled
from mmfilter.backend.fingerprint import fingerprint

_digests: WeakKeyDictionary[Any, str] = WeakKeyDictionary()
"""Each helper's fingerprint when its code was last dropped."""


def can_refresh(helper: Any) -> bool:
    """Tells whether it is a `compiled` function, an `njit` one or an overload. A ufunc or a `cfunc` keeps its code."""
    return isinstance(helper, (Compiled, Dispatcher)) or hasattr(helper, "_impl_cache")


def refresh(helpers: Iterable[Any]) -> None:
    """Makes each helper compile again from its source and its globals as they are now, if that is possible."""
    for helper in filter(can_refresh, helpers):
        digest = fingerprint(getattr(helper, "key", helper))  # an overload's key is the function that it stands for
        if _digests.get(helper) == digest:
            continue
        if isinstance(helper, Compiled):
            vars(helper).pop("_dispatcher", None)
        elif isinstance(helper, Dispatcher):
            _reset(helper)
        else:
            helper._impl_cache.clear()
        _digests[helper] = digest


def _reset(dispatcher: Any) -> None:
    """As Numba's `recompile`, but that would forget the declared result types, and compile what is not needed."""
    declared = [] if dispatcher._can_compile else dispatcher.nopython_signatures
    dispatcher._cache.flush()
    dispatcher._make_finalizer()()
    dispatcher._reset_overloads()
    if declared:
        dispatcher.disable_compile(False)
        for signature in declared:
            dispatcher.compile(signature)
        dispatcher.disable_compile()
