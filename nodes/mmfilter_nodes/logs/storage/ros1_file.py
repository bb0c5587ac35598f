"""Reads a ROS 1 bag: by its index through the rosbags library, or else by walking its records."""

import bz2
import contextlib
import io
import struct
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO

import lz4.frame
from rosbags import rosbag1

from mmfilter_nodes.logs.storage.base import Channel, Storage

_VERSION_LINE = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"
_DECOMPRESSORS = {b"bz2": bz2.BZ2Decompressor, b"lz4": lz4.frame.LZ4FrameDecompressor}


def open_ros1(path: Path, source: Path, stack: contextlib.ExitStack) -> Storage:
    """Opens the bag in the file `source`. `path` names it in problems, and `stack` closes it."""
    try:
        return _Indexed(path, stack.enter_context(rosbag1.Reader(source)))
    except Exception as error:  # rosbags raises errors of many types for a damaged file
        file = stack.enter_context(source.open("rb"))
        if file.read(len(_VERSION_LINE)) != _VERSION_LINE or b"encryptor=" in file.read(4096):
            raise ValueError(str(error)) from None
        return _Unindexed(path, file)


class _Indexed:
    def __init__(self, path: Path, reader: rosbag1.Reader) -> None:
        self.problems: list[str] = []
        self._reader = reader
        self._channels = {each.id: Channel.named(each.topic, each.msgtype, "ros1") for each in reader.connections}
        self.definitions = {self._channels[each.id].type: each.msgdef.data for each in reader.connections}
        self.recorded_ns = 0
        self.counts: Counter[Channel] = Counter()
        for connection in reader.connections:
            listed = sum(chunk.connection_counts.get(connection.id, 0) for chunk in reader.chunk_infos)
            self.counts[self._channels[connection.id]] += listed
            if listed != connection.msgcount:
                self.problems.append(f"{path}: its index of {connection.topic} is damaged; try `rosbag reindex`")

    def messages(self, wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        # To rosbags, an empty list means all.
        if connections := [each for each in self._reader.connections if self._channels[each.id] in wanted]:
            for connection, time, data in self._reader.messages(connections):
                self.recorded_ns = time
                yield self._channels[connection.id], data


class _Unindexed:
    """A bag whose index, which is written last, is missing or damaged. Its messages come in the file's order."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.problems = [f"{path}: is cut short or damaged, as it has no usable index; it is read as far as it goes"]
        self._path, self._file = path, file
        self.definitions: dict[str, str] = {}
        self.recorded_ns = 0
        self.counts = Counter(channel for channel, _ in self._all())

    def messages(self, wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        return (message for message in self._all() if message[0] in wanted)

    def _all(self) -> Iterator[tuple[Channel, bytes]]:
        channels: dict[bytes, Channel] = {}
        size = self._file.seek(0, io.SEEK_END)
        position = self._file.seek(len(_VERSION_LINE))
        try:
            for header, data in _records(self._file, size):
                if header[b"op"] == _CONNECTION:
                    fields = _fields(data)
                    channel = Channel.named(header[b"topic"].decode(), fields[b"type"].decode(), "ros1")
                    channels[header[b"conn"]] = channel
                    self.definitions[channel.type] = fields.get(b"message_definition", b"").decode(errors="replace")
                elif header[b"op"] == _MESSAGE:
                    seconds, rest = struct.unpack("<II", header[b"time"])
                    self.recorded_ns = seconds * 10**9 + rest
                    yield channels[header[b"conn"]], data
                position = self._file.tell()
        except (ValueError, KeyError, OSError, RuntimeError, struct.error):  # bz2 and lz4 raise the third and fourth
            self.problems.append(f"{self._path}: any messages after byte {position} of {size} are lost")


def _records(file: IO[bytes], end: int) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    """Yields the header and the data of each record, with those in a chunk in place of the chunk."""
    while file.tell() < end:
        header = _fields(_sized(file, end))
        if header[b"op"] != _CHUNK:
            yield header, _sized(file, end)
            continue
        # A chunk's length is 0 until it is finished. An uncompressed one needs none, as its records simply follow.
        (length,) = struct.unpack("<I", file.read(4))
        if header[b"compression"] != b"none":
            decompressor = _DECOMPRESSORS[header[b"compression"]]()
            data = decompressor.decompress(file.read(min(length or end, end - file.tell())))
            yield from _records(io.BytesIO(data), len(data))
            if not decompressor.eof:
                raise ValueError


def _fields(data: bytes) -> dict[bytes, bytes]:
    file, fields = io.BytesIO(data), {}
    while file.tell() < len(data):
        name, _, value = _sized(file, len(data)).partition(b"=")
        fields[name] = value
    return fields


def _sized(file: IO[bytes], end: int) -> bytes:
    """Reads a 32-bit length, and that many bytes."""
    (length,) = struct.unpack("<I", file.read(4))
    if file.tell() + length > end:
        raise ValueError
    return file.read(length)
