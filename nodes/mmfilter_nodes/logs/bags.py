"""Reads ROS 1 and ROS 2 bags as logs, through the rosbags library."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.readers import LogEntry
from mmfilter_nodes.logs.recording import is_recording
from mmfilter_nodes.logs.tables.table import open_log
from mmfilter_nodes.ros.names import RANGE, absolute

if TYPE_CHECKING:
    from mmfilter import EstimatorConfig
    from mmfilter_nodes.ros.inputs import RosInput

_ROS1_START = b"#ROSBAG"
_SUFFIXES = (".bag", ".mcap", ".db3")


def is_bag(path: Path) -> bool:
    if path.is_dir():
        return any(inside.name == "metadata.yaml" or inside.suffix in _SUFFIXES[1:] for inside in path.iterdir())
    if not path.is_file():  # peeking into a pipe would consume its data
        return False
    with open_log(path) as file:
        return file.peek(8).startswith(_ROS1_START) or (path.suffix in _SUFFIXES and not is_recording(file))


def require_rosbags(path: Path) -> None:
    if importlib.util.find_spec("rosbags") is None:
        raise FileError(f"{path}: ROS bags need the `bags` extra: pip install 'mmfilter[bags]'")


@functools.cache
def typestore(distribution: str) -> Any:
    """Returns rosbags' standard message definitions for a ROS distribution."""
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores[distribution])


@contextlib.contextmanager
def open_bag(path: Path, sensors: Sequence[str], config: EstimatorConfig) -> Iterator[BagReader]:
    """Opens a bag, and yields a reader of the messages for these sensors."""
    require_rosbags(path)
    from rosbags import rosbag1, rosbag2

    from mmfilter_nodes.ros.inputs import ros_inputs

    is_ros1 = path.is_file() and path.suffix not in _SUFFIXES[1:]
    with contextlib.ExitStack() as stack:
        try:
            reader: Any = rosbag1.Reader(path) if is_ros1 else rosbag2.Reader(path)
            stack.enter_context(reader)
        except Exception as error:  # each storage library raises its own errors for a damaged file
            repair = "rosbag reindex" if is_ros1 else "ros2 bag reindex"
            raise FileError(f"{path}: cannot be read as a ROS bag: {error} (if cut short, try `{repair}`)") from None
        yield BagReader(path, reader, is_ros1, [each for each in ros_inputs(config) if each.sensor in sensors])


class BagReader:
    """Yields the measurements in a bag, in the order in which they were recorded."""

    def __init__(self, path: Path, reader: Any, is_ros1: bool, inputs: Sequence[RosInput]) -> None:
        self._path, self._reader, self._is_ros1 = path, reader, is_ros1
        self._inputs_by_topic: dict[str, list[RosInput]] = {}
        self._connections = []
        for connection in reader.connections:
            topic = absolute(connection.topic)
            subscribers = [ros_input for ros_input in inputs if topic in ros_input.topics]
            for ros_input in subscribers:
                if connection.msgtype != ros_input.type:
                    expected = f"sensors.{ros_input.sensor}.ros.type expects {ros_input.type}"
                    raise FileError(f"{path}: {connection.topic} holds {connection.msgtype}, but {expected}")
            if subscribers:
                self._inputs_by_topic[topic] = subscribers
                self._connections.append(connection)
        if not self._inputs_by_topic:
            held = ", ".join(sorted({f"{each.topic} ({each.msgtype})" for each in reader.connections})) or "nothing"
            wanted = " or ".join(topic for ros_input in inputs for topic in ros_input.topics)
            example = "a sensor with a key such as `ros: {topic: /imu, type: Imu}`"
            expected = f"the topic {wanted}" if wanted else example
            raise FileError(f"{path}: feeds no sensor. Expected {expected}; it holds {held}")
        self._present = [ros_input for ros_input in inputs if self._inputs_by_topic.keys() & ros_input.topics]
        self.inputs: list[str | None] = [ros_input.sensor for ros_input in self._present]
        self.controls: set[str] = set()
        self._count, self._total = 0, sum(connection.msgcount for connection in self._connections)

    @property
    def fraction_read(self) -> float:
        return min(self._count / max(self._total, 1), 1.0)

    def __iter__(self) -> Iterator[LogEntry]:
        for topic, message in self._messages():
            for ros_input in self._inputs_by_topic[topic]:
                if measurement := ros_input.read(topic, message):
                    yield LogEntry(ros_input.sensor, measurement, self, self._count)
        for ros_input in self._present:
            if skipped := ", ".join(f"{reason} {count}" for reason, count in ros_input.skipped.items() if count):
                logger.warning("%s: sensor %r skipped messages: %s", self._path, ros_input.sensor, skipped)

    def error(self, location: int, problem: str) -> FileError:
        return FileError(f"{self._path}: message {location} of the sensors' topics: {problem}")

    def _messages(self) -> Iterator[tuple[str, Any]]:
        self._count = 0
        try:
            for connection, _, raw in self._reader.messages(self._connections):
                message = self._decode(raw, connection.msgtype)
                self._count += 1
                yield absolute(connection.topic), message
        except Exception as error:
            raise self.error(self._count + 1, f"is damaged: {error!r}") from None

    def _decode(self, raw: bytes, type_name: str) -> Any:
        """Decodes a message by ROS's standard definitions.

        The definitions inside the bag are not used, because rosbags would turn them into code and run it.
        """
        from rosbags.serde import SerdeError

        if self._is_ros1:
            return typestore("ROS1_NOETIC").deserialize_ros1(raw, type_name)
        if type_name == RANGE:  # Range gained a variance field after Humble, so try the newer definition first
            with contextlib.suppress(SerdeError):
                return typestore("ROS2_JAZZY").deserialize_cdr(raw, type_name)
        return typestore("ROS2_HUMBLE").deserialize_cdr(raw, type_name)
