"""The decorators of the kernels."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# mypy: disable-error-code="misc"

_Function = TypeVar("_Function", bound=Callable[..., Any])

INTERPRETED: bool = bool(numba.config.DISABLE_JIT)
OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: _Function, fastmath: bool = False) -> _Function:
    """Compiles a function for other kernels to call. Python cannot call it."""
    if INTERPRETED:
        return function
    dispatcher = numba.njit(
        no_cpython_wrapper=True,
        no_rewrites=True,
        fastmath=fastmath or {"contract"},
        pipeline_class=_LinkOnlyCompiler,
        **OPTIONS,
    )(function)
    resolve = dispatcher.get_call_template  # which would compile a copy for each constant that is passed
    dispatcher.get_call_template = lambda args, kwargs: resolve(tuple(map(numba.types.unliteral, args)), kwargs)
    return cast(_Function, dispatcher)


def finite_kernel(function: _Function) -> _Function:
    """A kernel that meets no NaN and no infinity, so that its sums and comparisons may vectorise."""
    return kernel(function, True)


class _LinkOnlyLibrary(JITCodeLibrary):
    """Code that is only ever linked into the entry function.

    Numba would optimise each kernel, with all that it calls, and make machine code of it. Leaving
    that to the entry function, which does it anyway, cuts the first compile to a third.
    """

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *rest: Any) -> None:
        library = _LinkOnlyLibrary(target_context.codegen(), "kernel")
        super().__init__(typing_context, target_context, library, *rest)
