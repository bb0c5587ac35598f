"""Reads a file of rosbag2's SQLite storage, with any journal that a killed recorder left beside it."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path

from mmfilter_nodes.logs.storage.base import Channel

_WAL_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_MAX_ID = 2**63 - 1
_ROWS_FROM = "SELECT timestamp, id, topic_id FROM messages WHERE id >= ? ORDER BY id"
_Row = tuple[int, int, int]
"""A message's time, id and topic."""


class SqliteFile:
    """The messages of the database in the file `source`. `path` names it in problems, and `stack` closes it."""

    def __init__(self, path: Path, source: Path, stack: contextlib.ExitStack) -> None:
        self.problems: list[str] = []
        self._path = path
        self._database = stack.enter_context(contextlib.closing(self._connect(source, stack)))
        # These columns are in every version of the schema.
        topics = self._database.execute("SELECT id, name, type, serialization_format FROM topics")
        self._channels = {number: Channel.named(*names) for number, *names in topics}
        self.definitions: dict[str, str] = {}
        self.recorded_ns = 0
        with contextlib.suppress(sqlite3.DatabaseError):  # recorders before Iron store no definitions
            query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
            self.definitions = dict(self._database.execute(query))
        self._salvaged: list[_Row] | None = None
        try:
            found = Counter(number for (number,) in self._database.execute("SELECT topic_id FROM messages"))
            self._database.execute("SELECT count(*) FROM messages").fetchone()  # this reads the index of times
        except sqlite3.DatabaseError as error:
            self._salvaged, loss = self._salvage()
            self.problems.append(f"{path}: is cut short or damaged ({error}); {loss}")
            found = Counter(number for _, _, number in self._salvaged)
        self.counts: Counter[Channel] = Counter()
        for number, channel in self._channels.items():
            self.counts[channel] += found.pop(number, 0)
        if found:
            self.problems.append(f"{path}: {found.total()} messages are on topics that it does not define")

    def messages(self, wanted: Collection[Channel]) -> Iterator[tuple[Channel, bytes]]:
        numbers = [number for number, channel in self._channels.items() if channel in wanted]
        if self._salvaged is None:
            marks = ", ".join("?" * len(numbers))
            query = f"SELECT timestamp, topic_id, data FROM messages WHERE topic_id IN ({marks}) ORDER BY timestamp, id"
            for time, number, data in self._database.execute(query, numbers):
                self.recorded_ns = time
                yield self._channels[number], data
            return
        for time, row, number in self._salvaged:
            if number in numbers:
                self.recorded_ns = time
                with contextlib.suppress(sqlite3.DatabaseError):  # the shortfall from `counts` reports it
                    (data,) = self._database.execute("SELECT data FROM messages WHERE id = ?", [row]).fetchone()
                    yield self._channels[number], data

    def _salvage(self) -> tuple[list[_Row], str]:
        """Returns the rows that can be read by their ids, in order of time, and words that count the others."""
        rows: list[_Row] = []
        start, skipped = 1, 0
        while (readable := self._next_readable(start)) is not None and (first := self._probe(readable)):
            rows += first  # a cursor reads one row ahead, so only a probe gets the last row before damage
            skipped, start = skipped + readable - start, first[0][1] + 1
            with contextlib.suppress(sqlite3.DatabaseError):
                for row in self._database.execute(_ROWS_FROM, [min(start, _MAX_ID)]):
                    if row[1] < start:
                        break
                    rows.append(row)
                    start = row[1] + 1
        try:
            (total,) = self._database.execute("SELECT count(*) FROM messages").fetchone()
            loss = f"{max(total - len(rows), 0)} of its {total} messages, on all topics, are lost"
        except sqlite3.DatabaseError:  # the index is damaged too, but a recorder numbers its messages in a row
            end = "" if readable == start else f", and so are any after message {start - 1}"
            loss = f"{skipped} messages, on all topics, are lost among the {len(rows)} that can be read{end}"
        return sorted(rows), loss

    def _next_readable(self, start: int) -> int | None:
        """Returns the first id from `start` on that is not in a damaged page, or None if there is none."""
        failed, trial = start - 1, start
        while trial <= _MAX_ID and self._probe(trial) is None:
            failed, trial = trial, trial + 1 + (trial - start) // 64  # slow growth leaps over few sound pages
        if trial > _MAX_ID:
            return None
        while trial - failed > 1:
            middle = (failed + trial) // 2
            failed, trial = (middle, trial) if self._probe(middle) is None else (failed, middle)
        return trial

    def _probe(self, start: int) -> list[_Row] | None:
        """Returns a list of the first row from this id on, which is empty at the end, or None if it is damaged."""
        try:
            found = self._database.execute(f"{_ROWS_FROM} LIMIT 1", [start]).fetchall()
        except sqlite3.DatabaseError:
            return None
        return None if found and found[0][1] < start else found

    def _connect(self, source: Path, stack: contextlib.ExitStack) -> sqlite3.Connection:
        """Opens the database without writing to its folder."""
        journals = {
            suffix: journal
            for suffix in ("-wal", "-journal")
            for named in (source, source.resolve())
            if (journal := Path(f"{named}{suffix}")).is_file() and journal.stat().st_size
        }
        size = source.stat().st_size
        with source.open("rb") as file:
            stated = int.from_bytes(file.read(18)[16:], "big")
        partial = size % (stated if stated > 1 else 65_536)  # the largest page size is stored as 1
        if not (journals or partial):
            return _tolerant(f"{source.resolve().as_uri()}?immutable=1")
        # SQLite ignores an immutable file's journal, and otherwise writes beside it even to read. So it gets a copy.
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mmfilter")), "bag.db3")
        for suffix, original in {"": source, **journals}.items():
            shutil.copyfile(original, f"{copy}{suffix}")
        if partial:  # SQLite would fill that page with zeros, and give them as data
            os.truncate(copy, size - partial)
        if "-wal" in journals:
            written = _count_frames(Path(f"{copy}-wal"))
            with contextlib.closing(_tolerant(copy.as_uri())) as database:
                committed = max(database.execute("PRAGMA wal_checkpoint").fetchone()[1], 0)
            if written > committed:
                self.problems.append(
                    f"{journals['-wal']}: its last {written - committed} of {written} pages are damaged or were never "
                    "committed; the messages in them are lost"
                )
        return _tolerant(copy.as_uri())


def _tolerant(uri: str) -> sqlite3.Connection:
    """Opens a database, even one that is shorter than its header says."""
    database = sqlite3.connect(uri, uri=True)
    database.execute("PRAGMA writable_schema = ON")
    return database


def _count_frames(wal: Path) -> int:
    """Returns how many pages were written to a write-ahead log since it was last reset, whether whole or not."""
    count = 0
    with wal.open("rb") as file:
        header = file.read(_WAL_HEADER_BYTES)
        page_bytes, salt = int.from_bytes(header[8:12], "big"), header[16:24]
        while frame := file.read(_FRAME_HEADER_BYTES):
            count += salt.startswith(frame[8:16])  # frames from before the reset have another salt
            file.seek(page_bytes, 1)
    return count
