"""The one compiled function that Python calls."""

from __future__ import annotations

import functools
import hashlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import types
from numba.core import event
from numba.extending import intrinsic

from mmfilter.backend.cache import compile_cached
from mmfilter.backend.jit import INTERPRETED, OPTIONS, kernel
from mmfilter.solvers.codes import (
    DONE,
    FINISH,
    LINEARISE,
    LINEARISE_CHAIN,
    PLUGIN_RAISED,
    RUN,
    SENSOR_FAILED,
    SOLVE_CHAIN,
    START_AGAIN,
    STORE,
)
from mmfilter.solvers.native.smoother import linearise_chain, solve_chain
from mmfilter.solvers.native.step import finish, load_row, move_to_point, start_again, step, store_row
from mmfilter.solvers.native.workspace import Workspace

# mypy: disable-error-code="untyped-decorator, misc"

logger = logging.getLogger("mmfilter")


@kernel
def _obey(work: Workspace, command: int) -> int:
    if command == START_AGAIN:
        start_again(work)
        return DONE
    if command == LINEARISE_CHAIN:
        return linearise_chain(work)
    if command == SOLVE_CHAIN:
        solve_chain(work.chain, work.batch.length, work.states)
        return DONE
    if command in (LINEARISE, FINISH):
        if not move_to_point(work):
            return SENSOR_FAILED
        return finish(work) if command == FINISH else DONE
    while True:
        if command != STORE:
            if command == RUN:
                load_row(work)
            outcome = step(work)
            if work.alarm.raised:
                return PLUGIN_RAISED
            if command != RUN or outcome != DONE:
                return outcome
        store_row(work)
        if command == STORE or work.batch.next == work.batch.length:
            return DONE


@intrinsic
def _workspace_at(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(Workspace.numba_type))

    return Workspace.numba_type(types.int64), generate


def _source_digest() -> int:
    package = Path(__file__).parents[2]
    sources = sorted(path for folder in ("solvers", "backend") for path in (package / folder).rglob("*.py"))
    return int.from_bytes(hashlib.sha256(b"".join(map(Path.read_bytes, sources))).digest()[:7], "big")


class _Announcer(event.Listener):
    announced = False

    def on_start(self, _: Any) -> None:
        if not self.announced:
            self.announced = True
            logger.warning("Compiling mmfilter's kernels. It takes 10 to 30 s, once: they are cached on disk.")

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def _compiled_entry() -> Any:
    # Numba's cache watches only this file and this closure, so the closure holds the other files' digest.
    digest = _source_digest()

    def entry(address: int, command: int) -> int:
        return digest if command < 0 else _obey(_workspace_at(address), command)

    with event.install_listener("numba:compile", _Announcer()):
        return compile_cached(entry, types.int64(types.int64, types.int64), **OPTIONS)


def bind(work: Workspace) -> Callable[[int], int]:
    """A function that has the kernels obey a command on this workspace."""
    if INTERPRETED:
        return functools.partial(_obey, work)
    dispatcher = _compiled_entry()
    return functools.partial(dispatcher.overloads[types.int64, types.int64].entry_point, work.pointer)
