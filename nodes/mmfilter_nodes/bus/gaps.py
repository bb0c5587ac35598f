"""Counts the messages that never reached a node, from the gaps in their sender's `seq`."""

RESYNC_MESSAGES = 100
"""After `seq` goes back, as when two nodes send on one topic, gaps are ignored until this many arrive in order."""
MAX_GAP = 1 << 32
"""A longer jump in `seq` is taken as a sender that began counting afresh, and not as lost messages."""


class GapCounter:
    """Follows the sequence numbers of one topic."""

    __slots__ = ("_in_order", "_last", "_unread")

    def __init__(self) -> None:
        self._last: int | None = None
        self._unread = 0
        self._in_order = RESYNC_MESSAGES

    def count_unread(self, count: int) -> None:
        """Notes messages that arrived but whose `seq` was not read, so that they are not counted again as a gap."""
        self._unread += count

    def missed_before(self, seq: object) -> int:
        """Returns how many messages were lost between the previous message and the one with this `seq`."""
        if type(seq) is not int:
            self._unread += 1
            return 0
        last, unread = self._last, self._unread
        self._last, self._unread = seq, 0
        gap = 0 if last is None else seq - last - 1
        self._in_order = self._in_order + 1 if 0 <= gap < MAX_GAP else 0
        return gap - unread if gap > unread and self._in_order > RESYNC_MESSAGES else 0
