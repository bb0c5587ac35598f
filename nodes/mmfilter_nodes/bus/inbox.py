"""A node's incoming messages, and the overload policy: the oldest of the busiest topic go, and are counted.

ZeroMQ drops the newest messages of a full queue, of whatever topic, and tells nobody. So a node that is behind
moves its messages out of ZeroMQ's queue and chooses for itself.
"""

from collections import Counter, deque
from collections.abc import Callable
from typing import cast

import zmq

from mmfilter_nodes.bus.sockets import QUEUE_LENGTH, Socket

GATHER_EVERY = 64
GATHER_AT_MOST = 32 * GATHER_EVERY
"""So that a flood leaves time to handle some of it."""

_NO_WAIT = int(zmq.DONTWAIT)


class Inbox:
    def __init__(self, socket: Socket, on_drop: Callable[[bytes, int], None]) -> None:
        self._receive = cast("Callable[[int, bool], zmq.Frame]", socket.recv)
        self._on_drop = on_drop
        self.backlog: deque[list[bytes]] = deque()
        self._taken = 0

    def take(self) -> list[bytes] | None:
        """The next message's frames, or None after the socket's time limit."""
        self._taken += 1
        if self._taken % GATHER_EVERY == 0:
            self._gather()
        return self.backlog.popleft() if self.backlog else self._read(0)

    def _read(self, flags: int) -> list[bytes] | None:
        """A `Frame` knows whether more follow. Asking the socket, as `recv_multipart` does, takes twice as long."""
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
        for _ in range(GATHER_AT_MOST):
            if (frames := self._read(_NO_WAIT)) is None:
                return
            self.backlog.append(frames)
            if len(self.backlog) > QUEUE_LENGTH:
                self._drop_oldest()

    def _drop_oldest(self) -> None:
        """Drops the older half of the busiest topic. Dropping many at once keeps the cost of each small."""
        waiting = Counter(frames[0] for frames in self.backlog)
        [(busiest, count)] = waiting.most_common(1)
        # Where no topic stands out, as when ZeroMQ's prefixes let in many strange ones, every topic gives way.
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
