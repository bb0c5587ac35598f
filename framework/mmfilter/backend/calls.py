"""Calling a function from a kernel by its address: a Python callback, or a plugin's compiled function."""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.errors import NumbaError
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from mmfilter.backend.cache import compile_cached
from mmfilter.backend.compiled import PLUGIN_OPTIONS, Compiled
from mmfilter.backend.fingerprint import fingerprint, helpers_of
from mmfilter.backend.jit import INTERPRETED

# mypy: disable-error-code="untyped-decorator, no-redef"

CALLBACK = ctypes.CFUNCTYPE(None)
COMPILE_ERRORS = (NumbaError, TypeError)
SCALAR_SIGNATURE = types.float64(types.float64, types.float64)
_fingerprint: ContextVar[Callable[[Any], str]] = ContextVar("fingerprint", default=fingerprint)


@contextlib.contextmanager
def unchanged_plugins() -> Iterator[None]:
    """Looks for edits to each function only once. That is most of the cost of an engine, and a search makes many."""
    token = _fingerprint.set(functools.cache(fingerprint))
    try:
        yield
    finally:
        _fingerprint.reset(token)


def array_signature(takes_time: bool, out_dimensions: int) -> Any:
    """Returns the signature of function(x, parameters, out), or of function(x, u, dt, parameters, out)."""
    vector = types.float64[::1]
    leading = (vector, vector, types.float64) if takes_time else (vector,)
    return types.none(*leading, vector, types.Array(types.float64, out_dimensions, "C"))


def machine_code(function: Compiled[..., Any], signature: Any) -> tuple[int, Any]:
    """Compiles a plugin's function as it is now. Returns its address, and the object that keeps the code alive."""
    return _machine_code(function, signature, _fingerprint.get()(function))


@functools.cache
def _machine_code(function: Compiled[..., Any], signature: Any, digest: str) -> tuple[int, Any]:
    owner = compile_cached(function.function, signature, digest, helpers_of(function), **PLUGIN_OPTIONS)
    result = owner.overloads[signature.args]
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name), owner


if INTERPRETED:

    def call_callback(address: int) -> None:
        CALLBACK(address)()

else:

    @intrinsic
    def call_callback(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            builder.call(builder.inttoptr(args[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), [])
            return context.get_dummy_value()

        return types.none(types.int64), generate


@intrinsic
def call_compiled(_: Any, address: Any, arguments: Any) -> Any:
    """Calls the address from `machine_code`. Returns whether it raised, and a scalar function's result."""
    result = types.float64 if arguments[0] == types.float64 else types.none
    outcome = types.Tuple((types.boolean, result))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds = list(arguments)
        prototype = context.call_conv.get_function_type(result, kinds)
        values = [builder.extract_value(args[1], i) for i in range(len(kinds))]
        callee = builder.inttoptr(args[0], prototype.as_pointer())
        status, value = context.call_conv.call_function(builder, callee, result, kinds, values)
        return context.make_tuple(builder, outcome, (status.is_error, value))

    return outcome(types.int64, arguments), generate


@intrinsic
def as_array(_: Any, pointer: Any, shape: Any) -> Any:
    """Wraps a pointer as an array. Numba's own `carray` needs reference counting, which the kernels turn off."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lengths, item = [builder.extract_value(args[1], i) for i in range(kind.ndim)], ir.IntType(64)(8)
        strides = [*(builder.mul(length, item) for length in lengths[1:]), item]
        array = context.make_array(kind)(context, builder)
        populate_array(array, data=args[0], shape=lengths, strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(pointer, shape), generate
