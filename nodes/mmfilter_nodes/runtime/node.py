"""The base class of node types."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mmfilter import NodeType

if TYPE_CHECKING:
    from mmfilter_nodes.runtime.context import Context


class Node(NodeType):
    """A process on the bus. Its fields are the `params` of a launch file.

    The launcher sets up flow control from the topics that a node declares. A node that subscribes to nothing is a
    source, and a launch ends when all its sources have finished.
    """

    def subscribes(self) -> Sequence[str]:
        """Returns the topics that `Context.receive` delivers."""
        return ()

    def publishes(self) -> Sequence[str]:
        """Returns the topics that `Context.publish` may be given."""
        return ()

    def writes(self) -> Sequence[Path]:
        """Returns the files that the node writes. A launch is refused if another `Path` parameter names one."""
        return ()

    def keeps(self) -> Sequence[Path]:
        """Returns the files that the node writes and reads back when it starts.

        They are protected like those of `writes`, but they do not prevent the node from respawning.
        """
        return ()

    def check(self) -> None:
        """Raises an `MMFilterError` if the node could not run. The launcher calls it before any process starts."""

    @abstractmethod
    def run(self, context: Context) -> None:
        """Sets up, then publishes or calls `context.receive`. Returning finishes the node."""
