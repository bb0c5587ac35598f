"""Interleaves logs by time, keeping each one's own order.

Sorting on the bare stamps would not do: one wild stamp would hold back the rest of its log until the others
had ended, and a log that starts over would run its second pass before the others had finished their first.
"""

import heapq
import itertools
import math
import operator
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from mmfilter_nodes.logs.readers import LogEntry as Entry

LOOK_AHEAD = 30
"""This many stamps in a row, all far behind, show a clock that restarted and not a stale burst."""


def merge(logs: Sequence[Iterable[Entry]], slack: float) -> Iterator[Entry]:
    """A step of more than `slack` seconds is looked into. At equal times, the earlier log goes first."""
    if len(logs) == 1:
        return iter(logs[0])
    merged = heapq.merge(*(_with_turns(log, slack) for log in logs), key=operator.itemgetter(0))
    return (entry for _, entry in merged)


def _with_turns(log: Iterable[Entry], slack: float) -> Iterator[tuple[tuple[int, float], Entry]]:
    """Gives each entry a turn, (pass, time), that never decreases."""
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
    behind = list(itertools.takewhile(lambda stamp: stamp < far_behind, stamps))
    is_running = len(set(behind)) >= 3  # a stuck clock repeats one stamp
    return is_running and (behind[0] <= first or len(behind) == len(stamps))


def _comes_back(stamps: Sequence[float], level: float, slack: float) -> bool:
    """Whether the log soon goes on from where it was, as after a wild stamp and unlike after a gap."""
    returned = [stamp for stamp in stamps if stamp < stamps[0] - slack]
    return 2 * len(returned) >= len(stamps) and returned[0] >= level - slack
