"""What all the storage formats share. It imports none of the libraries of the `bags` extra."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple, Protocol

from mmfilter_nodes.ros.names import absolute, full_type

ROS1_MAGIC, MCAP_MAGIC, SQLITE_MAGIC = b"#ROSBAG", b"\x89MCAP0\r\n", b"SQLite format 3\0"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
ROS2_SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")


class Channel(NamedTuple):
    """A topic, with the type and the encoding of its messages."""

    topic: str
    type: str
    encoding: str

    @classmethod
    def named(cls, topic: str, type_name: str, encoding: str) -> Channel:
        """Returns the channel with its topic and type spelt as in ROS 2."""
        return cls(absolute(topic), full_type(type_name), encoding)


class Storage(Protocol):
    """An open bag, or one file of it."""

    counts: Counter[Channel]
    """How many messages each channel should have, by all that the bag says of itself."""
    definitions: dict[str, str]
    """The text that defines each type, by its full name, where the bag has it."""
    recorded_ns: int
    """When the message that `messages` gave last was recorded."""

    @property
    def problems(self) -> list[str]:
        """Why messages may be missing, each with the name of its file. Reading the messages can add to these."""

    def messages(self, wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        """Yields these channels' messages by the time of their recording, and at equal times in the file's order."""
