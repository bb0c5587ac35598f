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

    The launcher wires flow control from the topics that a node declares. One that subscribes to nothing
    is a source, and a launch ends when all its sources have finished.
    """

    def subscribes(self) -> Sequence[str]:
        """The topics that `Context.receive` delivers."""
        return ()

    def publishes(self) -> Sequence[str]:
        """The topics that `Context.publish` may be given."""
        return ()

    def writes(self) -> Sequence[Path]:
        """The files that it writes. A launch in which another `Path` parameter names one is refused."""
        return ()

    def keeps(self) -> Sequence[Path]:
        """As `writes`, for files that it reads back when it starts, and that so allow it to respawn."""
        return ()

    def check(self) -> None:
        """Raises an `MMFilterError` if the node could not run. Called before any process starts."""

    @abstractmethod
    def run(self, context: Context) -> None:
        """Sets up, then publishes or calls `context.receive`. Returning finishes the node."""
