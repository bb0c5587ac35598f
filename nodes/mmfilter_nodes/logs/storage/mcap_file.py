"""Reads an MCAP file, as https://mcap.dev/spec defines it.

Chunks, indexes and the summary are all optional, and a file that was cut short lacks the last of them. The readers of
rosbags and of the mcap library each rely on some of these, or stop at the first damage. So this one walks the records
themselves, and uses the indexes only to skip chunks that it does not need and to count what is lost.
"""

import bisect
import contextlib
import heapq
import io
import struct
import zlib
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

import lz4.frame
from backports import zstd

from mmfilter_nodes.logs.storage.base import MCAP_MAGIC, Channel
from mmfilter_nodes.ros.names import full_type

_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX, _CHUNK_INDEX, _STATISTICS = 2, 3, 4, 5, 6, 7, 8, 11
_PREFIX = struct.Struct("<BQ")
"""A record's opcode and length."""
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")
"""A message's channel and log time."""
_END = struct.Struct("<BQQ12x8s")
"""The footer's opcode, its length and the start of the summary, and the closing magic."""
_INDEX_ENTRY_BYTES = 16
_BLOCK_BYTES = 1 << 20
_DAMAGE = (ValueError, struct.error, zstd.ZstdError, RuntimeError)  # lz4 raises the last


@dataclass
class _Block:
    """A chunk's content, or a stretch of records that are outside any chunk."""

    start: int
    end: int
    earliest: int
    is_chunk: bool
    is_cut: bool = False
    counts: Counter[int] = field(default_factory=Counter)
    """The number of messages for each channel's id. It is empty while that is unknown."""


class McapFile:
    """The messages of one MCAP file. `path` names it in problems."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.problems: list[str] = []
        self.definitions: dict[str, str] = {}
        self.recorded_ns = 0
        self._path, self._file, self._size = path, file, file.seek(0, io.SEEK_END)
        self._schemas = {0: "no schema"}
        self._channels: dict[int, tuple[int, str, str]] = {}
        self._chunk_starts: list[int] = []
        self._listed: Counter[int] = Counter()
        self._blocks: list[_Block] = []
        self._read_summary()
        self._walk()
        # After damage, a chunk's indexes may be incomplete. Without a summary, channels are defined only in chunks.
        indexed = self._found()
        distrust = self.problems or self._listed - indexed or indexed.keys() - self._known_channels().keys()
        for block in self._blocks:
            if block.is_chunk and (distrust or not block.counts):
                block.counts |= Counter(number for number, _, _ in self._messages_in(block))
        found, self._known = self._found(), self._known_channels()
        if unknown := sum(count for number, count in found.items() if number not in self._known):
            self.problems.append(f"{path}: {unknown} messages are on channels that it does not define")
        self.counts: Counter[Channel] = Counter()
        for number, channel in self._known.items():
            self.counts[channel] += max(found[number], self._listed[number])

    def messages(self, wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        numbers = {number for number, channel in self._known.items() if channel in wanted}
        blocks = sorted((each for each in self._blocks if numbers & each.counts.keys()), key=lambda each: each.earliest)
        # Blocks may overlap in time, so a message waits until no unread block can hold an earlier one.
        waiting: list[tuple[int, int, int, Channel, bytes]] = []
        for block in blocks:
            while waiting and waiting[0][0] < block.earliest:
                yield self._earliest(waiting)
            for index, (number, time, data) in enumerate(self._messages_in(block)):
                if number in numbers:
                    heapq.heappush(waiting, (time, block.start, index, self._known[number], data))
        while waiting:
            yield self._earliest(waiting)

    def _earliest(self, waiting: list[tuple[int, int, int, Channel, bytes]]) -> tuple[Channel, bytes]:
        self.recorded_ns, _, _, channel, data = heapq.heappop(waiting)
        return channel, data

    def _found(self) -> Counter[int]:
        found: Counter[int] = Counter()
        for block in self._blocks:
            found.update(block.counts)
        return found

    def _known_channels(self) -> dict[int, Channel]:
        return {
            number: Channel.named(topic, self._schemas[schema], encoding)
            for number, (schema, topic, encoding) in self._channels.items()
            if schema in self._schemas
        }

    def _read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)

    def _read_summary(self) -> None:
        """Notes the definitions, the counts and the chunks' places, if the file ends in a summary."""
        footer = self._size - _END.size
        if footer < 0:
            return
        opcode, _, start, magic = _END.unpack(self._read(footer, self._size))
        if (opcode, magic) != (_FOOTER, MCAP_MAGIC) or not 0 < start < footer:
            return
        try:
            for opcode, content in _records(self._read(start, footer)):
                if opcode == _CHUNK_INDEX:
                    bisect.insort(self._chunk_starts, struct.unpack_from("<16xQ", content)[0])
                elif opcode == _STATISTICS:
                    self._listed = Counter(dict(struct.iter_unpack("<HQ", _sized(content, 42)[0])))
                else:
                    self._define(opcode, content)
        except _DAMAGE:  # the summary only repeats what the walk will find
            self._chunk_starts, self._listed = [], Counter()

    def _walk(self) -> None:
        """Finds the blocks. After damage it goes on from the next chunk, if the summary has told where that is."""
        position, starts = len(MCAP_MAGIC), [*(each for each in self._chunk_starts if each < self._size), self._size]
        while position < self._size:
            limit = starts[bisect.bisect_right(starts, position)]
            try:
                opcode, length = _PREFIX.unpack(self._read(position, position + _PREFIX.size))
                start, end = position + _PREFIX.size, position + _PREFIX.size + length
                if opcode == _FOOTER and end + len(MCAP_MAGIC) == self._size:
                    return
                if opcode == _CHUNK:
                    earliest = struct.unpack("<Q", self._read(start, start + 8))[0]
                    self._blocks.append(_Block(start, min(end, limit), earliest, is_chunk=True, is_cut=end > limit))
                if opcode in (0, _FOOTER) or end > limit:
                    raise ValueError
                self._note(opcode, start, end)
                position = end
            except _DAMAGE:
                if limit == self._size:
                    break
                self.problems.append(f"{self._path}: is damaged between bytes {position} and {limit}")
                position = limit
        self.problems.append(
            f"{self._path}: is cut short or damaged at byte {position} of {self._size}; any messages after the last "
            "whole one are lost"
        )

    def _note(self, opcode: int, start: int, end: int) -> None:
        """Takes what it needs from a record that is outside any chunk."""
        last = self._blocks[-1] if self._blocks else None
        if opcode == _MESSAGE:
            number, time = _MESSAGE_HEAD.unpack(self._read(start, min(start + _MESSAGE_HEAD.size, end)))
            if last is None or last.is_chunk or last.end != start - _PREFIX.size or end - last.start > _BLOCK_BYTES:
                self._blocks.append(last := _Block(start - _PREFIX.size, end, time, is_chunk=False))
            last.end, last.earliest = end, min(last.earliest, time)
            last.counts[number] += 1
        elif opcode == _MESSAGE_INDEX and last and last.is_chunk:
            number, length = struct.unpack("<HI", self._read(start, start + 6))
            if length:
                last.counts[number] += length // _INDEX_ENTRY_BYTES
        elif opcode in (_SCHEMA, _CHANNEL):
            self._define(opcode, self._read(start, end))

    def _define(self, opcode: int, content: bytes) -> None:
        if opcode == _SCHEMA:
            name, after = _sized(content, 2)
            self._schemas.setdefault(struct.unpack_from("<H", content)[0], name.decode())
            with contextlib.suppress(*_DAMAGE):  # the standard types can be read without it
                text = _sized(content, _sized(content, after)[1])[0]
                self.definitions.setdefault(full_type(name.decode()), text.decode(errors="replace"))
        elif opcode == _CHANNEL:
            number, schema = struct.unpack_from("<HH", content)
            topic, after = _sized(content, 4)
            self._channels[number] = schema, topic.decode(), _sized(content, after)[0].decode()

    def _messages_in(self, block: _Block) -> Iterator[tuple[int, int, bytes]]:
        """Yields the channel's id, the log time and the data of each whole message, and notes any definitions."""
        try:
            data = self._read(block.start, block.end)
            for opcode, content in _records(_unpack_chunk(data, block.is_cut) if block.is_chunk else data):
                if opcode == _MESSAGE:
                    number, time = _MESSAGE_HEAD.unpack_from(content)
                    yield number, time, content[_MESSAGE_HEAD.size :]
                else:
                    self._define(opcode, content)
        except _DAMAGE as error:
            if not block.is_cut:  # the walk has reported that
                self.problems.append(f"{self._path}: cannot read the chunk at byte {block.start}: {error}")


def _records(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yields each record's opcode and content."""
    position = 0
    while position < len(data):
        opcode, length = _PREFIX.unpack_from(data, position)
        position += _PREFIX.size + length
        if not opcode or position > len(data):
            raise ValueError("a record in it is damaged")
        yield opcode, data[position - length : position]


def _sized(content: bytes, position: int) -> tuple[bytes, int]:
    """Returns the bytes that follow a 32-bit length, and the position after them."""
    end = position + 4 + struct.unpack_from("<I", content, position)[0]
    if end > len(content):
        raise ValueError("a field is longer than its record")
    return content[position + 4 : end], end


def _unpack_chunk(content: bytes, is_cut: bool) -> bytes:
    """Returns a chunk's records. Of a chunk that was cut short, it returns as much as can be decompressed."""
    size, checksum = struct.unpack_from("<16xQI", content)
    compression, position = _sized(content, 28)
    data = content[position + 8 : position + 8 + struct.unpack_from("<Q", content, position)[0]]
    if compression not in (b"", b"zstd", b"lz4"):
        raise ValueError(f"it is compressed with {compression[:20].decode(errors='replace')!r}; expected zstd or lz4")
    if compression:
        packed, data = data, b""
        while packed and len(data) <= size:  # there may be several frames
            frame = zstd.ZstdDecompressor() if compression == b"zstd" else lz4.frame.LZ4FrameDecompressor()
            data += frame.decompress(packed)
            packed = frame.unused_data
    if not is_cut and (len(data) != size or checksum not in (0, zlib.crc32(data))):
        raise ValueError("its size or checksum is wrong")
    return data
