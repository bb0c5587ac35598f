"""Calls from the kernels to plugins, by address, so that one compiled engine serves them all."""

from __future__ import annotations

import ctypes
import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from mmfilter.backend.jit import INTERPRETED, kernel
from mmfilter.backend.structs import Vector
from mmfilter.solvers.constants import EPSILON
from mmfilter.solvers.native.linalg import all_finite, fill, norm, wrap
from mmfilter.solvers.native.workspace import Function, Mapping, Scalar, Workspace

# mypy: disable-error-code="untyped-decorator, no-redef"

SCALAR_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double)
BUFFER_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64)

if INTERPRETED:

    def _call_python_scalar(address: int, a: float, b: float) -> float:
        return float(SCALAR_CALLBACK(address)(a, b))

    def _call_python(address: int) -> int:
        return int(BUFFER_CALLBACK(address)())

else:

    def _call_c(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        prototype = ir.FunctionType(result, [argument.type for argument in args[1:]])
        return builder.call(builder.inttoptr(args[0], prototype.as_pointer()), args[1:])

    @intrinsic
    def _call_python_scalar(_: Any, address: Any, a: Any, b: Any) -> Any:
        return types.float64(types.int64, types.float64, types.float64), _call_c

    @intrinsic
    def _call_python(_: Any, address: Any) -> Any:
        return types.int64(types.int64), _call_c


@intrinsic
def _call_numba(_: Any, address: Any, arguments: Any) -> Any:
    """Calls by Numba's own convention, and gives whether the function raised, and its number if it has one."""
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
def _as_array(_: Any, pointer: Any, shape: Any) -> Any:
    """Numba's `carray`, for code that counts no references."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lengths, item = [builder.extract_value(args[1], i) for i in range(kind.ndim)], ir.IntType(64)(8)
        strides = [*(builder.mul(length, item) for length in lengths[1:]), item]
        array = context.make_array(kind)(context, builder)
        populate_array(array, data=args[0], shape=lengths, strides=strides, itemsize=item, meminfo=None)
        return array._getvalue()

    return kind(pointer, shape), generate


@kernel
def _compiled_call_raises(function: Function) -> Any:
    x = _as_array(function.state, (function.inputs,))
    u = _as_array(function.control, (function.controls,))
    parameters = _as_array(function.parameters, (function.parameter_count,))
    if function.columns:
        matrix = _as_array(function.out, (function.rows, function.columns))
        if function.takes_time:
            return _call_numba(function.address, (x, u, function.dt, parameters, matrix))[0]
        return _call_numba(function.address, (x, parameters, matrix))[0]
    vector = _as_array(function.out, (function.rows,))
    if function.takes_time:
        return _call_numba(function.address, (x, u, function.dt, parameters, vector))[0]
    return _call_numba(function.address, (x, parameters, vector))[0]


@kernel
def call_scalar(function: Scalar, first: float, second: float) -> float:
    """The function's value, or NaN if it raised."""
    if function.interpreted:
        return _call_python_scalar(function.address, first, second)
    raised, value = _call_numba(function.address, (first, second))
    if raised and not function.alarm.raised:
        function.alarm.raised = function.failed = 1
        function.first, function.second = first, second
    return math.nan if raised else float(value)


@kernel
def call(function: Function, mapping: Mapping, state: Vector) -> bool:
    """Fills `function.out` from the states that the mapping reads. False unless it is all finite."""
    if function.alarm.raised:
        return False
    for i in range(function.inputs):
        function.state[i] = state[mapping.states[i]]
    size = function.rows * max(function.columns, 1)
    fill(function.out, 0.0, size)
    raised = _call_python(function.address) != 0 if function.interpreted else _compiled_call_raises(function)
    if raised:
        function.alarm.raised = function.failed = 1
    return not raised and all_finite(function.out, size)


@kernel
def differentiate(work: Workspace, mapping: Mapping, state: Vector) -> bool:
    """Fills `mapping.slope` with the Jacobian at `state`."""
    function = mapping.jacobian
    if not mapping.has_jacobian:
        return _central_differences(work, mapping, state)
    if not call(function, mapping, state):
        return False
    for i in range(function.rows):
        for j in range(function.columns):
            mapping.slope[i, mapping.states[j]] = function.out[i * function.columns + j]
    return True


@kernel
def _central_differences(work: Workspace, mapping: Mapping, state: Vector) -> bool:
    function, slope = mapping.value, mapping.slope
    finite = True
    for column in range(function.inputs):
        j = mapping.states[column]
        center = state[j]
        width = _difference_width(center, norm(work.record.root[j], work.states))
        state[j] = high = center + width
        finite &= call(function, mapping, state)
        for i in range(function.rows):
            slope[i, j] = function.out[i]
        state[j] = low = center - width
        finite &= call(function, mapping, state)
        for i in range(function.rows):
            change = slope[i, j] - function.out[i]
            slope[i, j] = (wrap(change) if mapping.wraps[i] else change) / (high - low)
        state[j] = center
    return finite


@kernel
def _difference_width(value: float, spread: float) -> float:
    """Balances rounding against curvature. A share of the value would be 30 m wide on a map."""
    scale = min(1.0, max(spread, abs(value), 1e-6))
    width: float = (EPSILON * max(abs(value), scale) * scale * scale) ** (1 / 3)
    return max(width, 64 * EPSILON * abs(value))
