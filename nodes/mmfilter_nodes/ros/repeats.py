"""Recognises a ROS message that arrives again, as it does from a relay, a second publisher or a stalled driver."""

import math
from collections import OrderedDict
from collections.abc import Hashable

MAX_REMEMBERED = 10_000
MIN_LOOP = 10
"""If the first message returns after this many others, a bag is being played in a loop."""


class Repeats:
    """Remembers the messages of the last `seconds`. The estimator itself drops any that are older.

    It forgets them when the clock starts over, or else a looped bag's second pass would be taken for repeats.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._recent: OrderedDict[Hashable, float] = OrderedDict()
        self._last: dict[Hashable, Hashable] = {}
        self._first, self._newest = math.inf, -math.inf

    def is_repeat(self, source: Hashable, time: float, content: Hashable) -> bool:
        """Returns whether this source has already sent this content, which must include the stamp."""
        if self._last.get(source) == content:  # a stalled driver may repeat itself for longer than the memory lasts
            return True
        key, recent = (source, content), self._recent
        is_loop = time <= self._first < self._newest and len(recent) > MIN_LOOP
        if is_loop or time < self._newest - self._seconds:
            recent.clear()
            self._last.clear()
            self._first, self._newest = math.inf, -math.inf
        elif key in recent:
            return True
        recent[key], self._last[source] = time, content
        self._first, self._newest = min(self._first, time), max(self._newest, time)
        while len(recent) > MAX_REMEMBERED or next(iter(recent.values())) < self._newest - self._seconds:
            recent.popitem(last=False)
        return False
