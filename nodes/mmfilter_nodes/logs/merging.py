"""Interleaves logs by time, keeping each one's own order.

Merging by the stamps alone would fail in two ways. One stamp far in the future would hold back the rest of its log
until the others had ended. A log whose clock restarts would begin its second pass before the others had finished
their first.
"""

import heapq
import itertools
import math
import operator
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import mmfilter  # its names are used lazily, so that listing the node types loads no NumPy
from mmfilter_nodes.logs.readers import LogEntry

LOOK_AHEAD = 30
"""How many entries of a log are examined to decide what a jump in its stamps means."""


def merge(logs: Sequence[Iterable[LogEntry]], slack: float) -> Iterator[LogEntry]:
    """Returns all the logs' entries in order of time. At equal times, the earlier log goes first.

    A stamp that jumps by more than `slack` seconds is checked against those that follow it.
    """
    if len(logs) == 1:
        return iter(logs[0])
    merged = heapq.merge(*(_with_sort_keys(log, slack) for log in logs), key=operator.itemgetter(0))
    return (entry for _, entry in merged)


def _with_sort_keys(log: Iterable[LogEntry], slack: float) -> Iterator[tuple[tuple[int, float], LogEntry]]:
    """Yields each entry with a key that never decreases: the number of restarts so far, and the latest valid stamp."""
    entries = iter(log)
    coming = deque(itertools.islice(entries, LOOK_AHEAD))
    passes, level, first = 0, -math.inf, math.inf
    while coming:
        stamp = coming[0].measurement.stamp
        if abs(stamp - level) <= slack:
            level = max(level, stamp)
        else:
            stamps = [entry.measurement.stamp for entry in coming]
            if stamp < level and _starts_over(stamps, level - slack, first):
                passes, level, first = passes + 1, stamp, stamp
            elif stamp > level and not _comes_back(stamps, level, slack):
                level, first = stamp, min(first, stamp)
        yield (passes, level), coming.popleft()
        coming.extend(itertools.islice(entries, 1))


def _starts_over(stamps: Sequence[float], far_behind: float, first: float) -> bool:
    """Returns whether the coming stamps show a restart of the clock."""
    behind = list(itertools.takewhile(lambda stamp: stamp < far_behind, stamps))
    # If no coming stamp returns, the run's end cannot be seen, so it is accepted as readily as one from the start.
    return mmfilter.is_clock_restart(behind, math.inf if len(behind) == len(stamps) else first)


def _comes_back(stamps: Sequence[float], level: float, slack: float) -> bool:
    """Returns whether the log soon goes on from where it was. It does after one wrong stamp, but not after a gap."""
    returned = [stamp for stamp in stamps if stamp < stamps[0] - slack]
    return 2 * len(returned) >= len(stamps) and returned[0] >= level - slack
