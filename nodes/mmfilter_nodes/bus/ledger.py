"""Counts what a node sent, handled and lost on each topic, in memory that it shares with the launcher.

The launcher owns the memory, so the counts are exact however the node dies, and a respawned node goes on from them.
"""

import mmap
import os
import secrets
import sys
import tempfile
from collections.abc import Sequence

_COUNT_BYTES = 8


class Ledger:
    """The counts of one node. `sent`, `handled` and `lost` give the index in `counts` for each topic's name on the bus.

    The launcher makes a ledger without a handle. The node opens the same one with the launcher's `handle`.
    """

    def __init__(self, subscribes: Sequence[str], publishes: Sequence[str], handle: int | None = None) -> None:
        self.sent = {topic: index for index, topic in enumerate(publishes)}
        self.handled = {topic: index for index, topic in enumerate(subscribes, len(publishes))}
        self.lost = {topic: index + len(subscribes) for topic, index in self.handled.items()}
        size = _COUNT_BYTES * max(len(publishes) + 2 * len(subscribes), 1)
        if sys.platform == "win32":
            self.handle = secrets.randbits(63) if handle is None else handle
            self._memory = mmap.mmap(-1, size, f"mmfilter-{self.handle}")
        else:
            self.handle = _nameless_file(size) if handle is None else handle
            self._memory = mmap.mmap(self.handle, size)
        self.counts = memoryview(self._memory).cast("q")

    def close(self) -> None:
        self.counts.release()
        self._memory.close()
        if sys.platform != "win32":
            os.close(self.handle)

    def unaccounted(self, topic: str, sent: int) -> int:
        """Returns how many of the messages sent on a topic this node has neither handled nor counted as lost."""
        return max(sent - self.counts[self.handled[topic]] - self.counts[self.lost[topic]], 0)


def _nameless_file(size: int) -> int:
    """Returns the descriptor of a file of zeros. It has no name, so that a killed launcher leaves nothing behind."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("mmfilter-ledger")
    else:
        with tempfile.TemporaryFile() as file:
            descriptor = os.dup(file.fileno())
    os.ftruncate(descriptor, size)
    return descriptor
