"""What a running node is given."""

import gc
import math
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import msgpack
import zmq

from mmfilter import MeasurementError, MMFilterError
from mmfilter_nodes.bus.flow import POLL_MS, FlowControl, LaunchState, Topology
from mmfilter_nodes.bus.gaps import GapCounter
from mmfilter_nodes.bus.inbox import Inbox
from mmfilter_nodes.bus.messages import MAX_BYTES, MalformedMessage, decode
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import FileError, Stopped
from mmfilter_nodes.runtime.diagnostics import Diagnostics


@dataclass
class _Timer:
    period: float
    action: Callable[[], None]
    due: float


class Context:
    """A node's way to the bus. It belongs to the thread that `Node.run` was called on."""

    def __init__(
        self,
        topology: Topology,
        flow: FlowControl,
        launch_state: LaunchState,
        diagnostics: Diagnostics,
        on_ready: Callable[[], None],
    ) -> None:
        self.name = topology.name
        self.log = logger
        self._flow = flow
        self._stop = launch_state.stop
        self._diagnostics = diagnostics
        self._on_ready = on_ready
        self._is_ready = False
        self._subscribed = {topic.encode(): topology.renamed.get(topic, topic) for topic in topology.subscribes}
        self._published = {topology.renamed.get(topic, topic): topic.encode() for topic in topology.publishes}
        self._pack = msgpack.Packer().pack
        self._timers: list[_Timer] = []
        self._next_due = 0.0
        self._inbox = Inbox(flow.inbox, self._on_drop)
        self._gaps = {topic: GapCounter() for topic in self._subscribed.values()}
        self._wait_ms = POLL_MS
        diagnostics.counters["lost"] = 0
        diagnostics.sources.append(lambda: {"published": flow.sent, "reconnections": flow.connection.reconnections})

    def ready(self) -> None:
        """Declares set-up finished and waits for the nodes downstream. `publish` and `receive` imply it."""
        if not self._is_ready:
            gc.freeze()  # or each full collection would pause the node to walk all that Numba has loaded
            self._flow.connect()
            self._is_ready = True
            self._diagnostics.running()
            self._on_ready()

    def publish(self, topic: str, body: Mapping[str, Any]) -> None:
        """Sends a map of plain types, waiting while a consumer is behind. A stop unwinds a source here."""
        if not self._is_ready:
            self.ready()
        if not self._subscribed and self._stop.is_set():
            raise Stopped
        if topic not in self._published:
            raise MMFilterError(f"{topic} is not among the topics that this node's publishes() returns")
        payload = self._pack(body)
        if len(payload) > MAX_BYTES:
            raise MMFilterError(f"cannot publish on {topic}: {len(payload)} bytes is over the limit of {MAX_BYTES}")
        self._flow.send(self._published[topic], payload)

    def receive(self, handle: Callable[[str, dict[str, Any]], None]) -> None:
        """Calls `handle(topic, body)` for each message, until the node is told to stop.

        An exception from `handle` costs that message alone, unless it is a failure of the disk or system.
        """
        self.ready()
        try:
            self._serve(handle)
        finally:
            self._flow.batch(False)

    def _serve(self, handle: Callable[[str, dict[str, Any]], None]) -> None:
        flow, inbox, counters = self._flow, self._inbox, self._diagnostics.counters
        while not self._stop.is_set():
            if self._timers:
                self._run_timers()
            flow.batch(bool(inbox.backlog))
            frames = inbox.take()
            if frames is None:
                continue
            topic = self._subscribed.get(frames[0])
            try:
                if topic is not None:
                    counters["received"] += 1
                    handle(topic, self._decode(topic, frames))
                elif frames[0] == flow.mark_topic:
                    flow.acknowledge(frames)
            except (MalformedMessage, MeasurementError) as error:
                self._diagnostics.problem("malformed", f"skipped a message on {topic}: {error}")
            except (OSError, FileError):
                raise
            except Exception as error:
                self._diagnostics.problem("failed", f"failed on a message on {topic}: {error!r}")

    def every(self, seconds: float, action: Callable[[], None]) -> None:
        """Has `receive` call `action` at this period, between messages. Calls that it misses are not made up."""
        if not seconds > 0:
            raise MMFilterError(f"every: expected a period above zero, got {seconds}")
        self._timers.append(_Timer(seconds, action, time.monotonic() + seconds))
        self._next_due = 0.0

    def sleep(self, seconds: float) -> None:
        """Waits. A stop unwinds the node here."""
        self._flow.batch(False)
        if self._stop.wait(min(max(seconds, 0.0), threading.TIMEOUT_MAX)):
            raise Stopped

    def report(self, source: Callable[[], Mapping[str, Any]], key: str = "counters") -> None:
        """Adds counters, or a map under another key, to the diagnostics. Another thread calls `source`."""
        source()  # on this thread first, so that a fault shows and anything lazy is built without a race
        if key == "counters":
            self._diagnostics.sources.append(source)
        else:
            self._diagnostics.sections[key] = source

    def _decode(self, topic: str, frames: list[bytes]) -> dict[str, Any]:
        try:
            body = decode(frames)
        except MalformedMessage:
            self._gaps[topic].count_unread(1)
            raise
        if missed := self._gaps[topic].missed_before(body.get("seq")):
            self._count_lost(missed, f"{missed} messages on {topic} never arrived, before seq {body['seq']}")
        return body

    def _on_drop(self, frame: bytes, count: int) -> None:
        if topic := self._subscribed.get(frame):
            self._gaps[topic].count_unread(count)
            self._count_lost(count, f"overloaded: dropped the oldest {count} waiting messages on {topic}")

    def _count_lost(self, count: int, text: str) -> None:
        self._diagnostics.counters["lost"] += count - 1  # `problem` counts one more
        self._diagnostics.problem("lost", text)

    def _run_timers(self) -> None:
        """Runs those that are due, and has the inbox wake up for the next."""
        now = time.monotonic()
        if now >= self._next_due:
            for timer in self._timers:
                if now >= timer.due:
                    timer.due += timer.period * (1 + (now - timer.due) // timer.period)
                    try:
                        timer.action()
                    except (OSError, FileError):
                        raise
                    except Exception as error:
                        self._diagnostics.problem("failed", f"failed in a timer: {error!r}")
            self._next_due = min(timer.due for timer in self._timers)
            now = time.monotonic()
        wait_ms = math.ceil(min(max(1000 * (self._next_due - now), 0), POLL_MS))
        if wait_ms != self._wait_ms:
            self._wait_ms = wait_ms
            self._flow.inbox.setsockopt(zmq.RCVTIMEO, wait_ms)
