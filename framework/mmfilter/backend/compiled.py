"""The `compiled` decorator, with which a plugin's function runs as machine code inside the kernels."""

import functools
import sys
from collections.abc import Callable, Sequence
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mmfilter.arrays import Array, in_shape

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

PLUGIN_OPTIONS: dict[str, Any] = {"error_model": "numpy", "boundscheck": True}


class Compiled(Generic[_Arguments, _Result]):
    """A function that Numba compiles when an estimator first needs it. Called from Python, it runs as written."""

    def __init__(self, function: Callable[_Arguments, _Result]) -> None:
        self.function = function
        functools.update_wrapper(self, function)

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return self.function(*args, **kwargs)

    def __reduce__(self) -> str | tuple[Any, ...]:
        """Pickles by name, as a function does. joblib sends the functions of a script or a notebook by value."""
        module, name = self.function.__module__, self.function.__qualname__
        if getattr(sys.modules.get(module), name, None) is not self:
            return Compiled, (self.function,)
        return (_from_stand_in, (self._stand_in,)) if module == "__main__" else name

    @functools.cached_property
    def _stand_in(self) -> Callable[..., Any]:
        """A copy of the function that `pickle` can find by its name. The function's own name leads to this object."""
        own: Any = self.function
        copy = FunctionType(own.__code__, own.__globals__, own.__name__, own.__defaults__, own.__closure__)
        copy.__qualname__, copy.__kwdefaults__ = f"{own.__qualname__}._stand_in", own.__kwdefaults__
        return copy

    @property
    def _numba_type_(self) -> Any:
        """Numba reads this attribute of a global name. It lets one compiled function call another."""
        return self._dispatcher._numba_type_

    @functools.cached_property
    def _dispatcher(self) -> Any:
        """Numba's type holds only a weak reference to the dispatcher, so this object keeps it alive."""
        import numba

        return numba.njit(**PLUGIN_OPTIONS)(self.function)


def _from_stand_in(function: Callable[..., Any]) -> Any:
    """Returns the script's own compiled function if the stand-in came by name, and a new one if it came by value."""
    name = function.__qualname__.removesuffix("._stand_in")
    owner = getattr(sys.modules.get(function.__module__), name, None)
    if getattr(owner, "_stand_in", None) is function:
        return owner
    function.__qualname__ = name
    return Compiled(function)


def compiled(function: Callable[_Arguments, _Result]) -> Compiled[_Arguments, _Result]:
    """Marks a module-level function, written in the Python that Numba takes, for the compiled path.

    The machine code is cached on disk. A compiled function of arrays takes two more arguments than
    its plain form, `parameters` and `out`, and writes its result into `out`, which starts as zeros.
    """
    return Compiled(function)


def call_from_python(
    function: Callable[..., Any], arguments: Sequence[Any], parameters: ArrayLike, shape: tuple[int, ...]
) -> Array:
    """Calls a plugin's function of arrays, plain or `compiled`, and returns its result in the given shape."""
    if isinstance(function, Compiled):
        out = np.zeros(shape)
        function(*arguments, np.array(parameters, dtype=np.float64).ravel(), out)
        return out
    return in_shape(function(*arguments), shape, getattr(function, "__name__", "a function"))
