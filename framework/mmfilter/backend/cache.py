"""Compiling with a cache on disk."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numba
import numba.cpython.hashing  # cached code may refer to symbols that this module defines
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

logger = logging.getLogger("mmfilter")


def compile_cached(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Returns a Numba dispatcher with this signature compiled, or loaded from the cache.

    Numba caches beside the source, or in the user's cache folder if the source's folder is read-only.
    """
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
    """Loads the signature from the cache, if it is there. `dispatcher.compile` would first import the compiler."""
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        result = dispatcher._cache._load_overload(signature, dispatcher.targetctx)
        if result is not None:
            dispatcher.add_overload(result)
    return result is not None


def source_digest(sources: Iterable[Path]) -> int:
    """Returns a number that changes when any of these files does."""
    return int.from_bytes(hashlib.sha256(b"".join(map(Path.read_bytes, sorted(sources)))).digest()[:7], "big")
