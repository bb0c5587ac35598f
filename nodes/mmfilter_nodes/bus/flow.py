"""Lossless delivery between the nodes of one launch, over a bus that never blocks.

A publisher puts a mark, holding how many messages it has sent, into the stream to each of its consumers.
ZeroMQ keeps one publisher's messages in order, so a consumer that reads the mark has handled everything
before it, and acknowledges it. That one exchange does three jobs:

- readiness: nothing is sent before mark 0 is acknowledged;
- back-pressure: a publisher stays within `WINDOW` messages of each consumer, far below any queue's limit;
- drain: a node exits only when its last mark is acknowledged.

Data messages carry nothing extra, and clients outside the launch are never waited for.
"""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import msgpack
import zmq

from mmfilter_nodes.bus.messages import MalformedMessage, decode
from mmfilter_nodes.bus.sockets import SUBSCRIBED, Sockets
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import Stopped

MARK_EVERY = 64
WINDOW = 4 * MARK_EVERY
POLL_MS = 25
"""How soon a waiting node notices that it was told to stop."""
LOG_WAIT_AFTER_SECONDS = 10.0
BATCH_SECONDS = 0.002
_MORE = int(zmq.SNDMORE)  # pyzmq's enumerations and `send_multipart` take longer than a filter's step


@dataclass(frozen=True)
class Topology:
    """A node's place in its launch."""

    launch: str
    """Tells apart launches that share a bus."""
    name: str
    subscribes: Sequence[str]
    publishes: Sequence[str]
    consumers: dict[str, list[str]]
    """The nodes to wait for, each with the topics that it takes from this one."""
    renamed: dict[str, str] = field(default_factory=dict)
    """The node's own name for each topic that a namespace or a remapping moved. All other fields use the bus's."""


@dataclass
class LaunchState:
    """What the launcher has told a node so far. Another thread fills it in."""

    stop: threading.Event = field(default_factory=threading.Event)
    exited: set[str] = field(default_factory=set)


class FlowControl:
    """A node's sockets, with both ends of the exchange of marks."""

    def __init__(self, sockets: Sockets, topology: Topology, launch_state: LaunchState) -> None:
        self._topology = topology
        self._launch_state = launch_state
        self.sent = 0
        self.connection = sockets.connection
        self._held: list[tuple[bytes, bytes]] = []
        self._hold_until = 0.0
        self._acknowledged = dict.fromkeys(topology.consumers, -1)
        self.mark_topic = self._topic(topology.name, "mark").encode()
        # The mark's subscription goes last, so whoever sees it knows that the others are in place.
        self.inbox = sockets.subscriber([*topology.subscribes, self.mark_topic.decode()])
        self.inbox.rcvtimeo = POLL_MS
        # A socket of their own lets a blocked node read acknowledgements and leave its inbox waiting.
        self._acknowledgements = sockets.subscriber([self._topic(topology.name, "ack")])
        self._outbox = sockets.publisher(sees_subscriptions=True)

    def connect(self) -> None:
        """Returns once the bus knows this node and every consumer is ready."""
        topics = {topic.encode() for taken in self._topology.consumers.values() for topic in taken}
        unseen = {self.mark_topic, *topics}
        self._await_subscriptions(unseen, {self.mark_topic})
        self._await_consumers(0, self._launch_state.stop.is_set)
        if not self._launch_state.exited:  # a consumer that is gone may never have subscribed
            self._await_subscriptions(unseen, topics)

    def send(self, topic: bytes, payload: bytes) -> None:
        self._held.append((topic, payload))
        self.sent += 1
        if not self._hold_until:
            self._flush()
        if self.sent % MARK_EVERY == 0:
            self._flush()
            if self._acknowledged:
                self._send_marks(list(self._acknowledged))
                self._await_consumers(self.sent + MARK_EVERY - WINDOW)
            while self._outbox.poll(0):  # unread news of subscriptions would pile up
                self._outbox.recv_multipart()

    def batch(self, is_behind: bool) -> None:
        """Called between messages. A node that is behind sends in batches, as waking the bus costs more than a step."""
        now = time.monotonic() if is_behind else 0.0
        if not is_behind or now >= self._hold_until:
            self._hold_until = now + BATCH_SECONDS if is_behind else 0.0
            self._flush()

    def drain(self) -> None:
        """Returns once every consumer has handled everything sent."""
        if self.sent:
            self._await_consumers(self.sent)

    def acknowledge(self, frames: Sequence[bytes]) -> None:
        publisher, count = _read_count(frames)
        self._flush()
        self._send_count(self._topic(publisher, "ack"), count)

    def _flush(self) -> None:
        if self._held:
            held, self._held = self._held, []
            for topic, payload in held:
                self._outbox.send(topic, _MORE)
                self._outbox.send(payload)

    def _await_subscriptions(self, unseen: set[bytes], wanted: set[bytes]) -> None:
        while unseen & wanted:
            if self._launch_state.stop.is_set():
                raise Stopped
            if self._outbox.poll(POLL_MS) and (event := self._outbox.recv()).startswith(SUBSCRIBED):
                unseen.discard(event[1:])

    def _await_consumers(self, count: int, give_up: Callable[[], bool] = lambda: False) -> None:
        self._read_acknowledgements(0)
        began = resend_at = time.monotonic()
        reported = False
        while behind := self._behind(count):
            if give_up():
                raise Stopped
            now = time.monotonic()
            if now >= resend_at:
                # A mark is lost if its consumer has not subscribed, or the bus dies. Ever rarer repeats cover that.
                self._send_marks(behind)
                resend_at = now + min(1.0, max(POLL_MS / 1000, (now - began) / 8))
            if now - began > LOG_WAIT_AFTER_SECONDS and not reported:
                logger.info("waiting for %s", ", ".join(behind))
                reported = True
            self._read_acknowledgements(POLL_MS)

    def _behind(self, count: int) -> list[str]:
        exited = self._launch_state.exited
        return [name for name, done in self._acknowledged.items() if done < count and name not in exited]

    def _read_acknowledgements(self, timeout_ms: int) -> None:
        while self._acknowledgements.poll(timeout_ms):
            timeout_ms = 0
            try:
                consumer, count = _read_count(self._acknowledgements.recv_multipart())
            except MalformedMessage:
                continue  # not from a node, so there is nothing to learn from it
            if consumer in self._acknowledged and self._acknowledged[consumer] < count <= self.sent:
                self._acknowledged[consumer] = count

    def _send_marks(self, consumers: Sequence[str]) -> None:
        for consumer in consumers:
            self._send_count(self._topic(consumer, "mark"), self.sent)

    def _send_count(self, topic: str, count: int) -> None:
        body = {"node": self._topology.name, "count": count}
        self._outbox.send_multipart((topic.encode(), msgpack.packb(body)))

    def _topic(self, node: str, purpose: str) -> str:
        return f"/_flow/{self._topology.launch}/{node}/{purpose}"


def _read_count(frames: Sequence[bytes]) -> tuple[str, int]:
    body = decode(frames)
    node, count = body.get("node"), body.get("count")
    if not (isinstance(node, str) and isinstance(count, int)):
        raise MalformedMessage("expected a node's name and a count")
    return node, count
