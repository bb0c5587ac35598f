"""Counts the messages that never reached a node, from the gaps in their sender's `seq`."""

RESYNC_MESSAGES = 100
"""After `seq` goes back, as with two senders on a topic, gaps mean nothing until this many came in order."""
MAX_GAP = 1 << 32
"""A longer jump is a new count, and no loss."""


class GapCounter:
    """Follows one topic."""

    __slots__ = ("_in_order", "_last", "_unread")

    def __init__(self) -> None:
        self._last: int | None = None
        self._unread = 0
        self._in_order = RESYNC_MESSAGES

    def count_unread(self, count: int) -> None:
        """These arrived and are counted elsewhere, but their `seq` was not read."""
        self._unread += count

    def missed_before(self, seq: object) -> int:
        if type(seq) is not int:
            self._unread += 1
            return 0
        last, unread = self._last, self._unread
        self._last, self._unread = seq, 0
        gap = 0 if last is None else seq - last - 1
        self._in_order = self._in_order + 1 if 0 <= gap < MAX_GAP else 0
        return gap - unread if gap > unread and self._in_order > RESYNC_MESSAGES else 0
