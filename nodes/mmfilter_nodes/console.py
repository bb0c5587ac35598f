"""The package's logger, and how log records and summaries reach the terminal."""

import logging
import sys
from typing import IO

from mmfilter_nodes.text import as_line, as_message

logger = logging.getLogger("mmfilter.nodes")


class _Handler(logging.Handler):
    """Prints each record to standard error, with its level in front if it is a warning or worse."""

    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            # `sys.stderr` is looked up each time, because a progress bar replaces it while the bar is shown.
            print(as_message(level + self.format(record)), file=sys.stderr)
        except Exception:
            self.handleError(record)


def print_lines(*lines: str, file: IO[str] | None = None) -> None:
    """Prints lines that may hold users' names."""
    print(*map(as_line, lines), sep="\n", file=file)


def log_to_stderr() -> None:
    logging.basicConfig(handlers=[_Handler()], format="%(message)s")
    logging.getLogger("mmfilter").setLevel(logging.INFO)
