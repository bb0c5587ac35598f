"""Compiling with a disk cache wherever there can be one."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any

import numba
import numba.cpython.hashing  # it provides symbols that cached code may refer to
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

logger = logging.getLogger("mmfilter")


def compile_cached(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Numba caches beside the source, or in the user's cache folder when that is read-only."""
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
        if not _load(dispatcher, signature):
            dispatcher.compile(signature)
        return dispatcher
    except (RuntimeError, OSError) as error:
        logger.warning(
            "%s is compiled anew at each start, as it cannot be cached (%s). NUMBA_CACHE_DIR names a folder for it.",
            function.__qualname__,
            error,
        )
        return numba.njit(signature, **options)(function)


def _load(dispatcher: Any, signature: Any) -> bool:
    """Reads the cache without first importing all of Numba's compiler, which is half of a node's start-up."""
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        result = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        if result is not None:
            dispatcher.add_overload(result)
    return result is not None
