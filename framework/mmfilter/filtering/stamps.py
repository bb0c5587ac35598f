"""The rules for stamps that jump ahead or go back. The timeline and the log readers all use these."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from mmfilter.arrays import Array

CONFIRMATIONS = 3
"""This many stamps in a row confirm a gap, a log that starts over, or the return from a false jump ahead."""
RESTART_CONFIRMATIONS = 30
"""Any other step back needs this many, so that a burst of stale readings does not reset the filter."""
USUAL_GAPS, FIRST_GAP = 20, 600.0
"""A stamp is far ahead beyond this many mean intervals, or beyond this many seconds while no interval is known."""
SIMILAR_GAPS = 4
"""If a log's first two intervals are both far, but within this factor of each other, then that is its rate."""


def is_clock_restart(stale_stamps: Iterable[float], first_stamp: float) -> bool:
    """Tells whether a run of stamps, all far behind those before them, shows that the clock has restarted.

    It takes 3 different stamps if the run begins at or before the stream's `first_stamp`, and otherwise 30.
    The run is read only as far as needed.
    """
    seen: set[float] = set()  # a set, since a stuck clock that repeats one stamp confirms nothing
    for stamp in stale_stamps:
        if not seen:
            needed = CONFIRMATIONS if stamp <= first_stamp else RESTART_CONFIRMATIONS
        seen.add(stamp)
        if len(seen) >= needed:
            return True
    return False


def repeated_start(times: Array, ranks: NDArray[np.int64]) -> int | None:
    """Returns the first row at which a log repeats its own first stamps, if it does. Its rows may be in any order."""
    for row in (np.flatnonzero((times[1:] == times[:1]) & (times[1:] < times[:-1])) + 1).tolist():
        if (
            np.array_equal(times[row : row + CONFIRMATIONS], times[: min(row, CONFIRMATIONS)])
            and ranks[row] == ranks[0]
        ):
            return int(row)
    return None


def longest_gap(history: float, max_gap: float | None, span: float, intervals: int) -> float:
    """Returns how far ahead a stamp may be without confirmation, after `intervals` intervals in `span` seconds."""
    if max_gap is not None:
        return max_gap
    return max(history, USUAL_GAPS * span / intervals if intervals else FIRST_GAP)
