"""One log, as its reader sees it: its bytes or lines, and a count of what could not be read."""

import contextlib
import functools
import importlib.util
import io
import os
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.tables.table import open_log
from mmfilter_nodes.logs.tables.text import decoded

START_BYTES = 1 << 16
_MAX_LINE = 1 << 20


def require_extra(path: Path, kind: str, module: str, extra: str) -> None:
    """Raises, with the line that installs it, if the library for this kind of file is missing."""
    if importlib.util.find_spec(module) is None:
        raise FileError(f'{path}: {kind} need the `{extra}` extra. In mmfilter\'s checkout: pip install ".[{extra}]"')


class LogFile(contextlib.ExitStack):
    """A log that is being read. It may be a pipe, so `file` or `lines` can be read only once."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.line = 0
        """The number of the line that `lines` gave last."""
        self.progress: Callable[[], float] | None = None
        """Returns the share that is done. A reader that loads the whole file at once may set it."""
        self.remarks: dict[str, str | None] = {}
        self._skipped: Counter[str] = Counter()
        self._first_lines: dict[str, int] = {}

    @functools.cached_property
    def file(self) -> io.BufferedReader:
        """The log, opened as bytes."""
        return self.enter_context(open_log(self.path))

    @functools.cached_property
    def start(self) -> bytes:
        """The first 64 kB, or what a pipe has ready. Looking at them does not consume them."""
        try:
            if not self.file.seekable():
                return self.file.peek()
            start = self.file.read(START_BYTES)
            self.file.seek(-len(start), os.SEEK_CUR)
            return start
        except OSError as error:
            raise self.error(f"cannot be read: {error.strerror}") from None

    @functools.cached_property
    def start_text(self) -> str:
        """The same as text, with every line end as a newline."""
        return decoded(io.BufferedReader(io.BytesIO(self.start))).read().replace("\r\n", "\n").replace("\r", "\n")

    def lines(self) -> Iterator[str]:
        """Yields the lines, each with its line end if it has one, from UTF-8, UTF-16, UTF-32 or a code page."""
        text = self.enter_context(decoded(self.file))
        while line := text.readline(_MAX_LINE):
            self.line += 1
            yield line

    def skip(self, what: str, count: int = 1) -> None:
        """Counts something that is left out, such as "epoch(s) without a fix". A run ends by giving the counts."""
        if count:
            self._skipped[what] += count
            self._first_lines.setdefault(what, self.line)

    def remark(self, text: str, column: str | None = None) -> None:
        """Has the user warned, once. With a column, that is only if something reads the column."""
        self.remarks[text] = column

    def error(self, problem: str) -> FileError:
        """Returns an error that names the file, and the current line if there is one."""
        return FileError(f"{self.path}: line {self.line}: {problem}" if self.line else f"{self.path}: {problem}")

    def skipped(self) -> str | None:
        """Returns a line that says what was left out so far, or None if nothing was."""
        parts = [
            f"{count} {what}" + (f" (the first near line {line})" if (line := self._first_lines[what]) else "")
            for what, count in self._skipped.items()
        ]
        return f"{self.path}: skipped {', '.join(parts)}" if parts else None

    def fraction_read(self) -> float | None:
        """Returns how much has been read, from 0 to 1, or None if that is unknown."""
        if self.progress:
            return self.progress()
        if self.file.closed or not self.file.seekable():
            return None
        return self.file.tell() / max(os.fstat(self.file.fileno()).st_size, 1)
