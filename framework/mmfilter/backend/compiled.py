"""The route by which any plugin's function joins the compiled path."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Compiled(Generic[_Arguments, _Result]):
    """A function that Numba compiles when an estimator first needs it. Called from Python, it runs as written."""

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self.function = function
        functools.update_wrapper(self, function)

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return self.function(*args, **kwargs)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What Numba asks of a global name, so that one compiled function can call another."""
        import numba

        self._dispatcher = numba.njit(error_model="numpy", boundscheck=True)(self.function)  # the type's hold is weak
        return numba.typeof(self._dispatcher)


def compiled(function: Callable[_Arguments, _Result]) -> Compiled[_Arguments, _Result]:
    """Marks a module-level function, written in the Python that Numba takes, for the compiled path.

    The machine code is cached on disk. A compiled function of arrays takes two more arguments than
    its plain form, `parameters` and `out`, and writes its result into `out`, which starts as zeros.
    """
    return Compiled(function)
