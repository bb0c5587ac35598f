"""Reads and writes recordings of the bus: a msgpack header, then `[time, topic, map]` for each message."""

import io
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import msgpack

from mmfilter_nodes.bus.messages import MAX_BYTES, Body
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import FileError

VERSION = 1
_MAGIC = msgpack.packb("mmfilter recording")
_END = object()
_BLOCK_BYTES = 1 << 16


def is_recording(file: io.BufferedReader) -> bool:
    return file.peek(len(_MAGIC)).startswith(_MAGIC)


class RecordingWriter:
    """Writes a recording, and flushes it after each message."""

    def __init__(self, file: IO[bytes], topics: Sequence[str]) -> None:
        self._file = file
        self._pack = msgpack.Packer().pack
        file.write(_MAGIC + self._pack({"v": VERSION, "topics": topics}))
        file.flush()

    def write(self, time: float, topic: str, body: Body) -> None:
        self._file.write(self._pack((time, topic, body)))
        self._file.flush()


class Recording:
    """Reads a recording, up to its last whole message."""

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        self.path = path
        self.count = 0
        self._file = file
        self._unpacker = msgpack.Unpacker(strict_map_key=False, max_buffer_size=4 * MAX_BYTES)
        # Bytes are counted here, because a pipe cannot tell its position.
        self._read_bytes = self._whole_bytes = 0
        self._next()
        header = self._next()
        if not isinstance(header, dict):
            raise FileError(f"{path}: the recording's header is damaged")
        if header.get("v") != VERSION:
            raise FileError(f"{path}: is a version {header.get('v')!r} recording; this reads version {VERSION}")
        topics = header.get("topics")
        if not (isinstance(topics, list) and all(isinstance(topic, str) for topic in topics)):
            raise FileError(f"{path}: the recording's header lists no topics")
        self.topics: list[str] = topics

    def messages(self) -> Iterator[tuple[float, str, Body]]:
        """Yields each message's time of arrival, topic and body."""
        self._whole_bytes = self._unpacker.tell()
        while (record := self._next()) is not _END:
            match record:
                case [float(time), str(topic), dict(body)] if math.isfinite(time):
                    self.count += 1
                    self._whole_bytes = self._unpacker.tell()
                    yield time, topic, body
                case 0 if self._only_zeros_follow():  # as a power cut can leave them
                    break
                case _:
                    raise self._damaged()
        if rest := self._read_bytes - self._whole_bytes:
            text = "%s was cut short; read its %d whole messages, but not the one begun in its last %d bytes"
            logger.warning(text, self.path, self.count, rest)

    def _next(self) -> Any:
        try:
            while (record := next(self._unpacker, _END)) is _END and (block := self._read()):
                self._unpacker.feed(block)
            return record
        except (ValueError, TypeError, msgpack.UnpackException):
            raise self._damaged() from None

    def _read(self) -> bytes:
        block = self._file.read1(_BLOCK_BYTES)
        self._read_bytes += len(block)
        return block

    def _only_zeros_follow(self) -> bool:
        buffered = self._unpacker.read_bytes(self._read_bytes - self._unpacker.tell())
        return not any(map(any, itertools.chain([buffered], iter(self._read, b""))))

    def _damaged(self) -> FileError:
        rest = f"{os.fstat(self._file.fileno()).st_size - self._whole_bytes} bytes" if self.path.is_file() else "bytes"
        return FileError(
            f"{self.path}: the recording is damaged after message {self.count}, so the {rest} from byte "
            f"{self._whole_bytes} on cannot be read"
        )
