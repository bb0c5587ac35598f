"""Reports a node's health and counters, on the bus and in its log."""

import math
import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from typing import Any

import msgpack

from mmfilter_nodes.bus.messages import DIAGNOSTICS_TOPIC, VERSION
from mmfilter_nodes.bus.sockets import Socket
from mmfilter_nodes.console import logger

PERIOD_SECONDS = 1.0
FOLLOW_UP_SECONDS = 0.2
"""After a change of state the next report comes this soon, so that even a short-lived node reports its start."""
RATE_REPORTS = 3
"""Rates are averaged over this many reports, so that a sensor at 1 Hz does not alternate between 0 and 2."""
QUIET_SECONDS = 5.0
"""After a problem is logged, others of its kind are only counted for this long."""


class Diagnostics:
    """Publishes a node's reports from its own thread, so that they go on while the node is compiling or blocked."""

    def __init__(self, socket: Socket, node: str, node_type: str, **facts: Any) -> None:
        self.counters: Counter[str] = Counter(received=0, published=0, malformed=0, failed=0)
        self.sources: list[Callable[[], Mapping[str, int]]] = []
        self.sections: dict[str, Callable[[], Mapping[str, Any]]] = {}
        self._socket = socket
        self._identity = {"v": VERSION, "node": node, "type": node_type, "pid": os.getpid(), **facts}
        self._state = "starting"
        self._problems: dict[str, tuple[float, str]] = {}
        self._earlier: deque[tuple[float, dict[str, int]]] = deque([(time.monotonic(), {})], maxlen=RATE_REPORTS)
        self._changed = threading.Event()
        self._thread = threading.Thread(target=self._publish, name="diagnostics", daemon=True)
        self._thread.start()

    def problem(self, kind: str, text: str, count: int = 1) -> None:
        """Counts a problem, and logs it unless one of its kind was logged recently."""
        self.counters[kind] += count
        now = time.monotonic()
        if now - self._problems.get(kind, (-math.inf, ""))[0] >= QUIET_SECONDS:
            self._problems[kind] = now, text
            logger.warning("%s (%s so far: %d)", text, kind, self.counters[kind])

    def running(self) -> None:
        self._state = "running"
        self._changed.set()

    def close(self, *, failed: bool) -> None:
        self._state = "failed" if failed else "finished"
        self._changed.set()
        self._thread.join()
        if counted := [f"{name} {count}" for name, count in self._all_counters().items() if count]:
            logger.info("%s", ", ".join(counted))

    def _all_counters(self) -> dict[str, int]:
        counters = dict(self.counters)
        for source in self.sources:
            counters.update(self._read(source))
        return counters

    def _read(self, source: Callable[[], Mapping[str, Any]]) -> dict[str, Any]:
        """Returns a source's report, or an empty one if the source fails.

        A faulty source must not stop the other reports, or the node would appear to be dead.
        """
        try:
            report = dict(source())
            msgpack.packb(report)
        except Exception as error:
            self.problem("failed", f"failed in a report for the diagnostics: {error!r}")
            return {}
        return report

    def _rates(self, counters: dict[str, int]) -> dict[str, float]:
        now, (then, before) = time.monotonic(), self._earlier[0]
        self._earlier.append((now, counters))
        seconds = max(now - then, PERIOD_SECONDS)
        return {name: (counters[name] - before.get(name, 0)) / seconds for name in ("received", "published")}

    def _publish(self) -> None:
        """Sends a report once a period and after each change of state, until the node has ended."""
        state, has_changed = "starting", False  # so a node that ends at once still sends one report
        while state in ("starting", "running"):
            has_changed = self._changed.wait(FOLLOW_UP_SECONDS if has_changed else PERIOD_SECONDS)
            self._changed.clear()
            state = self._state
            counters = self._all_counters()
            body = {
                **{key: self._read(source) for key, source in dict(self.sections).items()},
                "stamp": time.time(),
                "state": state,
                "counters": counters,
                "rates": self._rates(counters),
                "problems": {kind: text for kind, (_, text) in dict(self._problems).items()},
            }
            self._socket.send_multipart((DIAGNOSTICS_TOPIC.encode(), msgpack.packb(self._identity | body)))
