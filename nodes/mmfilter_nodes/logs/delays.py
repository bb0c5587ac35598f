"""Puts the entries of one log in the order in which they were taken, where its sensors have different delays.

A log may follow its stamps, and then a delayed sensor's readings must move forward. Or it may already follow the true
time, as it does if one sensor's clock is off, and then it is left as it is. Whichever of the two steps back less is
taken to be its order.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping

from mmfilter_nodes.logs.readers import LogEntry

MAX_WAITING = 100_000
"""A stuck clock cannot make more entries than this wait in memory."""


def in_order_taken(log: Iterable[LogEntry], delays: Mapping[str | None, float], slack: float) -> Iterator[LogEntry]:
    """Yields the entries. `delays` has the log's sensors in the order for equal times.

    Sensors with the same delay keep their order, so that late and wrong stamps reach the estimator as they would
    live. Where their stamps go back by more than `slack`, all that waits is let go first.
    """
    waiting, longest = _Waiting(delays), max(delays.values())
    latest: dict[float, float] = {}
    for entry in log:
        stamp = entry.measurement.stamp
        if stamp < latest.get(entry.delay, stamp) - slack:
            yield from waiting.release(float("inf"))
            latest.clear()
        latest[entry.delay] = stamp
        waiting.add(entry)
        yield from waiting.release(stamp - longest - slack)
    yield from waiting.release(float("inf"))


class _Waiting:
    """A queue of entries for each delay."""

    def __init__(self, delays: Mapping[str | None, float]) -> None:
        self._ranks = {sensor: rank for rank, sensor in enumerate(delays)}
        self._spread = max(delays.values()) - min(delays.values())
        self._queues: dict[float, deque[tuple[int, LogEntry]]] = {delay: deque() for delay in delays.values()}
        self._added = self._released = 0
        self._previous: LogEntry | None = None
        self._evidence = 0.0
        """How much further the times have stepped back than the stamps. Unless it is negative, entries are moved."""

    def add(self, entry: LogEntry) -> None:
        if (previous := self._previous) and previous.delay != entry.delay:
            steps_back = previous.time - entry.time, previous.measurement.stamp - entry.measurement.stamp
            by_time, by_stamp = (min(max(step, 0.0), self._spread) for step in steps_back)
            self._evidence += by_time - by_stamp
        self._previous = entry
        self._queues[entry.delay].append((self._added, entry))
        self._added += 1

    def release(self, until: float) -> Iterator[LogEntry]:
        """Yields the waiting entries in order, up to the first that was taken after this time."""
        while self._released < self._added:
            queue = min(filter(None, self._queues.values()), key=lambda each: self._sort_key(*each[0]))
            if queue[0][1].time > until and self._added - self._released <= MAX_WAITING:
                return
            self._released += 1
            yield queue.popleft()[1]

    def _sort_key(self, number: int, entry: LogEntry) -> tuple[float, int]:
        return (number, 0) if self._evidence < 0 else (entry.time, self._ranks[entry.sensor])
