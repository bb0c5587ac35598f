"""Flow control, which makes delivery lossless between the nodes of one launch, although the bus never blocks.

At intervals, a publisher sends each of its consumers a mark: a message that holds how many messages it has sent.
ZeroMQ keeps one publisher's messages in order, so a consumer that reads a mark has handled everything before it.
The consumer then acknowledges the mark. This one exchange serves four purposes:

- Readiness: a publisher sends nothing until its first mark, with a count of 0, is acknowledged.
- Back-pressure: a publisher stays within `WINDOW` messages of each consumer, far below any queue's limit.
- Draining: a node exits only when its last mark is acknowledged.
- Counting: a mark also holds the count for each topic, so the consumer can tell how many never arrived.

Data messages carry nothing extra, and no node waits for a client outside the launch.
"""

import secrets
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import msgpack
import zmq

from mmfilter_nodes.bus.connection import SILENCE_MS
from mmfilter_nodes.bus.ledger import Ledger
from mmfilter_nodes.bus.messages import MalformedMessage, decode
from mmfilter_nodes.bus.sockets import SUBSCRIBED, Sockets
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import Stopped

MARK_EVERY = 64
WINDOW = 4 * MARK_EVERY
POLL_MS = 25
"""The longest time that a waiting node takes to notice that it was told to stop."""
LOG_WAIT_AFTER_SECONDS = 10.0
"""A node that has waited this long for its consumers logs their names."""
BATCH_SECONDS = 0.002
"""How long a node with a backlog holds its outgoing messages, to send them together."""
_MORE = int(zmq.SNDMORE)  # pyzmq's enums and `send_multipart` would take longer than a filter's step


@dataclass(frozen=True)
class Topology:
    """Says how one node is connected to the others in its launch."""

    launch: str
    """A random identifier, which keeps apart the flow control of launches that share a bus."""
    name: str
    subscribes: Sequence[str]
    publishes: Sequence[str]
    consumers: dict[str, list[str]]
    """The nodes that this one waits for, each with the topics that it receives from this one."""
    renamed: dict[str, str] = field(default_factory=dict)
    """Maps a topic's name on the bus to the node's own name for it, where a namespace or a remapping changed it.

    All the other fields use the names on the bus.
    """
    is_own_bus: bool = False
    """Whether the launch started the bus, which is then on this host."""


@dataclass
class LaunchState:
    """Says whether the launcher has told this node to stop, and which nodes have exited. Another thread updates it."""

    stop: threading.Event = field(default_factory=threading.Event)
    exited: set[str] = field(default_factory=set)
    sent: dict[str, int] = field(default_factory=dict)
    """How many messages the launch had published on each of this node's topics, when it told the node to stop."""


class FlowControl:
    """Owns a node's sockets. It sends marks to the node's consumers, and acknowledges those of its publishers."""

    def __init__(self, sockets: Sockets, topology: Topology, launch_state: LaunchState, ledger: Ledger) -> None:
        self.topology = topology
        self.ledger = ledger
        self.launch_state = launch_state
        self.sent = 0
        self.connection = sockets.connection
        self._held: list[tuple[bytes, bytes]] = []
        self._hold_until = 0.0
        self._acknowledged = dict.fromkeys(topology.consumers, -1)
        self._marked: dict[str, dict[str, int]] = {topic: {} for topic in topology.subscribes}
        self.mark_topic = self._topic(topology.name, "mark").encode()
        # The mark topic is subscribed last, so once that subscription is seen, all the others are in place.
        self.inbox = sockets.subscriber([*topology.subscribes, self.mark_topic.decode()])
        self.inbox.rcvtimeo = POLL_MS
        # Acknowledgements have their own socket, so that a blocked node can read them without reading its inbox.
        self._acknowledgements = sockets.subscriber([self._topic(topology.name, "ack")])
        self._outbox = sockets.publisher(sees_subscriptions=True)

    def connect(self) -> None:
        """Returns once the bus knows this node and every consumer is ready."""
        topics = {topic.encode() for taken in self.topology.consumers.values() for topic in taken}
        unseen = {self.mark_topic, *topics}
        self._await_subscriptions(unseen, {self.mark_topic})
        self._await_consumers(0, self.launch_state.stop.is_set)
        if not self.launch_state.exited:  # a consumer that has exited may never have subscribed
            self._await_subscriptions(unseen, topics)

    def send(self, topic: bytes, payload: bytes) -> None:
        """Sends a message, or adds it to the current batch. Blocks while a consumer is too far behind."""
        self._held.append((topic, payload))
        self.sent += 1
        if not self._hold_until:
            self._flush()
        if self.sent % MARK_EVERY == 0:
            self._flush()
            if self._acknowledged:
                self._send_marks(list(self._acknowledged))
                self._await_consumers(self.sent + MARK_EVERY - WINDOW)
            while self._outbox.poll(0):  # discard subscription events, which would otherwise pile up
                self._outbox.recv_multipart()

    def batch(self, is_behind: bool) -> None:
        """Turns batching on or off between messages, and sends the current batch if it is due.

        A node that is behind sends in batches, because waking the bus takes longer than a filter's step.
        """
        now = time.monotonic() if is_behind else 0.0
        if not is_behind or now >= self._hold_until:
            self._hold_until = now + BATCH_SECONDS if is_behind else 0.0
            self._flush()

    def drain(self) -> None:
        """Returns once every consumer has handled everything sent."""
        if self.sent:
            self._await_consumers(self.sent)

    def acknowledge(self, frames: Sequence[bytes]) -> dict[str, int]:
        """Answers a publisher's mark, after sending everything that the earlier messages gave rise to.

        For each topic in the mark, it returns how many messages all publishers' marks have announced so far.
        """
        publisher, count, topics = _read_count(frames)
        self._flush()
        self._send_count(self._topic(publisher, "ack"), count, {})
        totals = {}
        for topic in topics.keys() & self._marked.keys():
            self._marked[topic][publisher] = topics[topic]
            totals[topic] = sum(self._marked[topic].values())
        return totals

    def learn_subscriptions(self) -> None:
        """Returns once this node knows of every subscription that the bus has now, or the bus is gone.

        A publisher drops what it knows no subscriber for, and subscriptions reach it on another connection than
        messages do. So a request can overtake the subscription to its reply. They do stay in order among themselves.
        """
        probe = self._topic(self.topology.name, secrets.token_hex(8)).encode()
        self._acknowledgements.subscribe(probe)
        deadline = time.monotonic() + SILENCE_MS / 1000
        while self.connection.is_up and not self.launch_state.stop.is_set() and time.monotonic() < deadline:
            if self._outbox.poll(POLL_MS) and self._outbox.recv() == SUBSCRIBED + probe:
                break
        self._acknowledgements.unsubscribe(probe)

    def _flush(self) -> None:
        if self._held:
            held, self._held = self._held, []
            for topic, payload in held:
                self._outbox.send(topic, _MORE)
                self._outbox.send(payload)

    def _await_subscriptions(self, unseen: set[bytes], wanted: set[bytes]) -> None:
        """Waits until every `wanted` topic has a subscriber, removing topics from `unseen` as they get one."""
        while unseen & wanted:
            if self.launch_state.stop.is_set():
                raise Stopped
            if self._outbox.poll(POLL_MS) and (event := self._outbox.recv()).startswith(SUBSCRIBED):
                unseen.discard(event[1:])

    def _await_consumers(self, count: int, give_up: Callable[[], bool] = lambda: False) -> None:
        """Waits until every consumer that is still running has acknowledged `count` messages."""
        self._read_acknowledgements(0)
        began = resend_at = time.monotonic()
        reported, exited = False, self.launch_state.exited
        while behind := [name for name, done in self._acknowledged.items() if done < count and name not in exited]:
            if give_up():
                raise Stopped
            now = time.monotonic()
            if now >= resend_at:
                # A mark is lost if its consumer has not subscribed or the bus dies, so repeat it, less and less often.
                self._send_marks(behind)
                resend_at = now + min(1.0, max(POLL_MS / 1000, (now - began) / 8))
            if now - began > LOG_WAIT_AFTER_SECONDS and not reported:
                logger.info("waiting for %s", ", ".join(behind))
                reported = True
            self._read_acknowledgements(POLL_MS)

    def _read_acknowledgements(self, timeout_ms: int) -> None:
        while self._acknowledgements.poll(timeout_ms):
            timeout_ms = 0
            try:
                consumer, count, _ = _read_count(self._acknowledgements.recv_multipart())
            except MalformedMessage:
                continue  # no node sent it, so ignore it
            if consumer in self._acknowledged and self._acknowledged[consumer] < count <= self.sent:
                self._acknowledged[consumer] = count

    def _send_marks(self, consumers: Sequence[str]) -> None:
        for consumer in consumers:
            topics = {topic: self.ledger.counts[self.ledger.sent[topic]] for topic in self.topology.consumers[consumer]}
            self._send_count(self._topic(consumer, "mark"), self.sent, topics)

    def _send_count(self, topic: str, count: int, topics: dict[str, int]) -> None:
        body = {"node": self.topology.name, "count": count, "topics": topics}
        self._outbox.send_multipart((topic.encode(), msgpack.packb(body)))

    def _topic(self, node: str, purpose: str) -> str:
        return f"/_flow/{self.topology.launch}/{node}/{purpose}"


def _read_count(frames: Sequence[bytes]) -> tuple[str, int, dict[str, int]]:
    """Returns the sender's name, the message count and the counts by topic, from a mark or an acknowledgement."""
    body = decode(frames)
    node, count, topics = body.get("node"), body.get("count"), body.get("topics", {})
    if not (isinstance(node, str) and isinstance(count, int)):
        raise MalformedMessage("expected a node's name and a count")
    if not (isinstance(topics, dict) and all(isinstance(sent, int) for sent in topics.values())):
        raise MalformedMessage("expected a count for each topic")
    return node, count, topics
