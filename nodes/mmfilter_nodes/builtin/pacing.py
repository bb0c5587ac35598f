"""Paces messages so that their stamps advance in step with the wall clock."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Annotated

from pydantic import Field

from mmfilter import Number

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context

Rate = Annotated[
    Number, Field(ge=0, description="1 is real time, 2 twice as fast, 0 as fast as the nodes downstream can go.")
]
MAX_PAUSE_SECONDS = 60.0
"""The longest pause, in the log's time, so that one wrong stamp cannot hold up the rest for years."""
MAX_LATENESS_SECONDS = 10.0
"""A stamp up to this far behind the latest is a late message. One further behind means that the clock restarted."""


class Pacer:
    """Makes a source wait before each message, so that it plays at `rate` times real time. A rate of 0 never waits."""

    def __init__(self, context: Context, rate: float) -> None:
        context.ready()
        self._context = context
        self._rate = rate
        self._due = time.monotonic()
        self._latest: float | None = None

    def wait_for(self, stamp: float) -> None:
        if not self._rate:
            return
        pause = 0.0 if self._latest is None else stamp - self._latest
        if not -MAX_LATENESS_SECONDS < pause < 0.0:
            self._latest = stamp
        self._due += min(max(pause, 0.0), MAX_PAUSE_SECONDS) / self._rate
        self._context.sleep(self._due - time.monotonic())
