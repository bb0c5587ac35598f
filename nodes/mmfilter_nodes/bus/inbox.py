"""Queues a node's incoming messages. Under overload, it drops the oldest of the busiest topic and counts them.

When ZeroMQ's own queue is full, it silently drops the newest messages, whatever their topic. So a node that is behind
moves its messages out of that queue, and chooses for itself what to drop.
"""

from collections import Counter, deque
from collections.abc import Callable
from typing import cast

import zmq

from mmfilter_nodes.bus.sockets import QUEUE_LENGTH, Socket

GATHER_EVERY = 64
GATHER_AT_MOST = 32 * GATHER_EVERY
"""The most messages moved to the backlog at once, so that a flooded node still has time to handle some."""

_NO_WAIT = int(zmq.DONTWAIT)


class Inbox:
    """Reads a subscriber socket through a bounded backlog, and calls `on_drop(topic, count)` when it drops messages."""

    def __init__(self, socket: Socket, on_drop: Callable[[bytes, int], None]) -> None:
        self._receive = cast("Callable[[int, bool], zmq.Frame]", socket.recv)
        self._on_drop = on_drop
        self.backlog: deque[list[bytes]] = deque()
        self._taken = 0

    def take(self) -> list[bytes] | None:
        """Returns the next message's frames, or None if none arrives within the socket's timeout."""
        self._taken += 1
        if self._taken % GATHER_EVERY == 0:
            self._gather()
        return self.backlog.popleft() if self.backlog else self._read(0)

    def _read(self, flags: int) -> list[bytes] | None:
        """Reads one message, twice as fast as `recv_multipart`, by asking each frame whether more follow."""
        try:
            frame = self._receive(flags, False)
        except zmq.Again:
            return None
        frames = [frame.bytes]
        while frame.more:
            frame = self._receive(0, False)
            frames.append(frame.bytes)
        return frames

    def _gather(self) -> None:
        """Moves the messages that are waiting in ZeroMQ's queue to the backlog."""
        for _ in range(GATHER_AT_MOST):
            if (frames := self._read(_NO_WAIT)) is None:
                return
            self.backlog.append(frames)
            if len(self.backlog) > QUEUE_LENGTH:
                self._drop_oldest()

    def _drop_oldest(self) -> None:
        """Drops the older half of the busiest topic. Dropping many at once keeps the cost per message small."""
        waiting = Counter(frames[0] for frames in self.backlog)
        [(busiest, count)] = waiting.most_common(1)
        # If no topic dominates, as when ZeroMQ's prefix matching lets in many unknown ones, halve every topic.
        is_flood = count > QUEUE_LENGTH // 10
        dropped = {busiest: count // 2} if is_flood else {topic: (n + 1) // 2 for topic, n in waiting.items()}
        left, kept = dict(dropped), deque[list[bytes]]()
        for frames in self.backlog:
            if left.get(frames[0]):
                left[frames[0]] -= 1
            else:
                kept.append(frames)
        self.backlog = kept
        for topic, number in dropped.items():
            self._on_drop(topic, number)
