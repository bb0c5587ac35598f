"""Interleaves logs by the times at which their readings were taken, keeping each one's own order.

Merging by the stamps alone would fail in three ways. One stamp far in the future would hold back the rest of its log
until the others had ended. Where the clock restarts, one log would begin its second pass before the others had
finished their first. And a log whose clock alone goes back would run ahead of the others.
"""

from __future__ import annotations

import heapq
import itertools
import math
import operator
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import mmfilter  # its names are used lazily, so that listing the node types loads no NumPy
from mmfilter_nodes.console import logger
from mmfilter_nodes.logs.readers import MAX_WARNINGS, LogEntry

LOOK_AHEAD = 30
"""How many entries of a log are examined to decide what a jump ahead means."""
MAX_RUN = 1000
"""How many are examined after a step back. A restart needs different stamps, and many entries may share one."""
MAX_READ_AHEAD = 100_000
"""When one log's clock goes back, this many entries of each other log are searched for the same event."""
MIN_LATER_STAMPS = 3
"""A log with no drop of its own has outlived another's drop if it has this many different stamps after it."""


class _Drop(NamedTuple):
    """A place where a log's stamps go back, and go on from there."""

    before: float
    stamps: list[float]
    """The different stamps that follow, while they are far behind."""
    first: float
    """The earliest stamp of the pass that ends here."""

    @property
    def size(self) -> float:
        return self.before - self.stamps[0]

    @property
    def interval(self) -> float:
        """The usual time between the log's stamps, or zero if too few show it."""
        return (max(self.stamps) - min(self.stamps)) / max(len(self.stamps) - 1, 1)

    @property
    def is_restart(self) -> bool:
        return mmfilter.is_clock_restart(self.stamps, self.first)

    def matches(self, other: _Drop) -> bool:
        """Returns whether two logs' drops can be one event. A run too short for a restart counts only if it is near."""
        return (self.is_restart and other.is_restart) or abs(self.before - other.before) <= min(self.size, other.size)


_Placed = tuple[float, _Drop | None, LogEntry]
"""An entry, after its log's latest valid stamp and the drop that it begins, if any."""


def merge(logs: Sequence[Iterable[LogEntry]], slack: float) -> Iterator[LogEntry]:
    """Returns all the logs' entries in order of time. At equal times, the earlier log goes first.

    A stamp that jumps by more than `slack` seconds is checked against those that follow it.
    """
    if len(logs) == 1:
        return iter(logs[0])
    cursors = [_Cursor(log, slack) for log in logs]
    keyed = (cursor.with_sort_keys([other for other in cursors if other is not cursor]) for cursor in cursors)
    return (entry for _, entry in heapq.merge(*keyed, key=operator.itemgetter(0)))


class _Cursor:
    """The merge's position in one log."""

    def __init__(self, log: Iterable[LogEntry], slack: float) -> None:
        self._unread, self._slack = _placed(log, slack), slack
        self._ahead: deque[_Placed] = deque()
        self._restarts_with_others = False

    def with_sort_keys(self, others: Sequence[_Cursor]) -> Iterator[tuple[tuple[int, float], LogEntry]]:
        """Yields each entry with a key that never decreases: the restarts so far, and the time on the shared clock."""
        passes, time, offset, warnings = 0, -math.inf, 0.0, 0
        while placed := (self._ahead.popleft() if self._ahead else next(self._unread, None)):
            level, drop, entry = placed
            if drop and (self._restarts_with_others or self._agree_on_restart(drop, others)):
                passes, time, offset, self._restarts_with_others = passes + 1, level, 0.0, False
            elif drop and drop.is_restart:
                offset = time + drop.interval - level
                if (warnings := warnings + 1) <= MAX_WARNINGS:
                    _warn_of_lone_drop(entry, drop)
            elif offset and level >= time - self._slack:  # the log is back on the shared clock
                offset = 0.0
            time = max(time, level + offset)
            yield (passes, time), entry

    def _agree_on_restart(self, drop: _Drop, others: Sequence[_Cursor]) -> bool:
        """Returns whether the clock restarts here in all the logs that go on, and if so, tells the others."""
        drops, joining, steady, latest = [drop], [], [], -math.inf
        for other in others:
            level, theirs = other._next_drop()
            if theirs and theirs.matches(drop):
                drops.append(theirs)
                joining.append(other)
            else:
                latest = max(latest, theirs.before if theirs else level)
                steady += [] if theirs else [other]
        # The estimator will see these stamps together, so it is together that they must show a restart.
        stamps = heapq.merge(*(each.stamps for each in drops))
        is_restart = any(each.is_restart for each in drops) or mmfilter.is_clock_restart(stamps, drop.first)
        if not is_restart or latest > max(each.before for each in drops) + self._slack:
            return False
        # The clock went back at some time before the next stamp was due.
        moment = max(each.before + each.interval for each in drops)
        if any(other._goes_on_after(moment) for other in steady):
            return False
        for other in joining:
            other._restarts_with_others = True
        return True

    def _goes_on_after(self, moment: float) -> bool:
        return len({level for level, _, _ in self._ahead if level > moment}) >= MIN_LATER_STAMPS

    def _next_drop(self) -> tuple[float, _Drop | None]:
        """Reads ahead to the next drop, or as far as it may. Returns the latest valid stamp there, and the drop."""
        ahead = self._ahead
        while not (ahead and ahead[-1][1]) and len(ahead) < MAX_READ_AHEAD and (placed := next(self._unread, None)):
            ahead.append(placed)
        return ahead[-1][:2] if ahead else (-math.inf, None)


def _warn_of_lone_drop(entry: LogEntry, drop: _Drop) -> None:
    problem = (
        f"the clock goes back by {drop.size:.6g} s, from {drop.before} to {drop.stamps[0]}, but not in every log. This "
        "log keeps its place among the others, as it would live, so the estimator drops its readings as too late. "
        "To have them fused, correct its stamps from here on"
    )
    logger.warning("%s", entry.log.error(entry.location, problem))


def _placed(log: Iterable[LogEntry], slack: float) -> Iterator[_Placed]:
    """Yields each entry with the log's latest valid stamp, which goes back only at a drop."""
    entries = iter(log)
    coming = deque(itertools.islice(entries, 1))

    def coming_stamps(count: int) -> Iterator[float]:
        for index in range(count):
            if index == len(coming):
                if (entry := next(entries, None)) is None:
                    return
                coming.append(entry)
            yield coming[index].time

    level, first, previous = -math.inf, math.inf, math.nan
    while coming:
        stamp, drop = coming[0].time, None
        if stamp < level - slack:
            # A stuck clock is examined only once.
            if stamp != previous and (drop := _find_drop(coming_stamps(MAX_RUN), level, slack, first)):
                level, first = stamp, stamp if drop.is_restart else min(first, stamp)
        elif stamp <= level + slack or not _comes_back(list(coming_stamps(LOOK_AHEAD)), level, slack):
            level, first = max(level, stamp), min(first, stamp)
        previous = stamp
        yield level, drop, coming.popleft()
        coming.extend(itertools.islice(entries, 0 if coming else 1))


def _find_drop(stamps: Iterable[float], level: float, slack: float, first: float) -> _Drop | None:
    """Returns the drop that the coming stamps show, or None if they are strays and the log goes on as before."""
    behind: list[float] = []
    for stamp in stamps:
        if behind and stamp < behind[-1] - slack:
            return None
        if stamp >= level - slack:
            if stamp >= level and not mmfilter.is_clock_restart(behind, first):
                return None
            break
        if stamp not in behind:
            behind.append(stamp)
            if mmfilter.is_clock_restart(behind, -math.inf):  # these are enough for a restart from any time
                break
    return _Drop(level, behind, first)


def _comes_back(stamps: Sequence[float], level: float, slack: float) -> bool:
    """Returns whether the log soon goes on from where it was. It does after one wrong stamp, but not after a gap."""
    returned = [stamp for stamp in stamps if stamp < stamps[0] - slack]
    return 2 * len(returned) >= len(stamps) and returned[0] >= level - slack
