"""Plugins' functions as addresses: machine code for compiled ones, callbacks for plain Python."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numpy.typing import ArrayLike

from mmfilter.arrays import Array
from mmfilter.backend.cache import compile_cached
from mmfilter.backend.compiled import Compiled
from mmfilter.backend.jit import INTERPRETED
from mmfilter.errors import PluginError
from mmfilter.solvers.native.calls import BUFFER_CALLBACK, SCALAR_CALLBACK
from mmfilter.solvers.native.workspace import Alarm, Function, Scalar


class Binder:
    """Keeps callbacks alive, and keeps what they raise, which cannot pass through machine code."""

    def __init__(self) -> None:
        self.alarm = Alarm()
        self._failure: tuple[str, BaseException] | None = None
        self._callbacks: list[Any] = []
        self._compiled: list[tuple[str, Function | Scalar, Callable[[], object]]] = []

    def scalar(self, function: Callable[[float, float], float], label: str) -> Scalar:
        bound = Scalar(alarm=self.alarm)

        def callback(first: float, second: float) -> float:
            try:
                return math.nan if self.alarm.raised else float(function(first, second))
            except BaseException as error:
                self._note(label, error)
                return math.nan

        if isinstance(function, Compiled) and not INTERPRETED:
            bound.address = self._compile(function, types.float64(types.float64, types.float64), label)
            self._compiled.append((label, bound, lambda: function(bound.first, bound.second)))
        else:
            bound.address, bound.interpreted = self._keep(SCALAR_CALLBACK(callback)), 1
        return bound

    def function(
        self,
        function: Callable[..., Any],
        label: str,
        inputs: int,
        out: Array,
        parameters: ArrayLike,
        control: Array | None = None,
    ) -> Function:
        """Binds function(x) or, given the buffer of the controls, function(x, u, dt) to write into `out`."""
        u = np.zeros(0) if control is None else control
        x, flat = np.zeros(inputs), np.array(parameters, dtype=np.float64).ravel()
        bound = Function(
            takes_time=int(control is not None),
            inputs=inputs,
            controls=len(u),
            parameter_count=len(flat),
            rows=len(out),
            columns=out.shape[1] if out.ndim == 2 else 0,
            state=x,
            control=u,
            parameters=flat,
            out=out.reshape(-1),
            alarm=self.alarm,
        )

        def run() -> None:
            arguments = (x.copy(),) if control is None else (x.copy(), u.copy(), bound.dt)
            out[...] = call_plainly(function, arguments, flat, out.shape)

        def callback() -> int:
            try:
                run()
            except BaseException as error:
                self._note(label, error)
                return 1
            return 0

        if isinstance(function, Compiled) and not INTERPRETED:
            vector = types.float64[::1]
            leading = (vector,) if control is None else (vector, vector, types.float64)
            signature = types.none(*leading, vector, types.Array(types.float64, out.ndim, "C"))
            bound.address = self._compile(function, signature, label)
            self._compiled.append((label, bound, run))
        else:
            bound.address, bound.interpreted = self._keep(BUFFER_CALLBACK(callback)), 1
        return bound

    def raise_failure(self) -> None:
        """Raises what a plugin raised since the last call, if anything."""
        if not self.alarm.raised:
            return
        for label, bound, run in self._compiled:
            if bound.failed:
                bound.failed = 0
                try:  # machine code tells only that it raised; the Python form tells what
                    run()
                    raise RuntimeError("an error in its compiled form only")
                except Exception as error:
                    self._note(label, error)
        assert self._failure is not None
        (label, failure), self._failure, self.alarm.raised = self._failure, None, 0
        if not isinstance(failure, Exception):
            raise failure
        raise PluginError(f"{label} raised {failure!r}") from failure

    def _note(self, label: str, error: BaseException) -> None:
        self.alarm.raised, self._failure = 1, self._failure or (label, error)

    def _keep(self, callback: Any) -> int:
        self._callbacks.append(callback)
        return ctypes.cast(callback, ctypes.c_void_p).value or 0

    def _compile(self, function: Compiled[..., Any], signature: Any, label: str) -> int:
        try:
            return _machine_code(function, signature)[0]
        except (NumbaError, TypeError) as error:
            raise PluginError(f"{label}: Numba cannot compile {function.function.__name__}: {error}") from error


def call_plainly(
    function: Callable[..., Any], arguments: Sequence[Any], parameters: ArrayLike, shape: tuple[int, ...]
) -> Array:
    """Calls a function of arrays from Python, whichever of the two forms it has."""
    if isinstance(function, Compiled):
        out = np.zeros(shape)
        function(*arguments, np.array(parameters, dtype=np.float64).ravel(), out)
        return out
    result = np.asarray(function(*arguments), dtype=np.float64)
    if result.squeeze().shape != tuple(length for length in shape if length != 1):
        name = getattr(function, "__name__", "a function")
        raise ValueError(f"{name} gave the shape {result.shape}, where {shape} was expected")
    return result.reshape(shape)


@functools.cache
def _machine_code(function: Compiled[..., Any], signature: Any) -> tuple[int, Any]:
    """The address, and the object that owns the code."""
    owner = compile_cached(function.function, signature, error_model="numpy", boundscheck=True)
    result = owner.overloads[signature.args]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), owner
