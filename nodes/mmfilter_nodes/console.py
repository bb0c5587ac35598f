"""How log records reach the terminal."""

import logging
import sys

logger = logging.getLogger("mmfilter.nodes")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            # Looked up each time, because a progress bar replaces the stream while it shows.
            print(level + self.format(record), file=sys.stderr)
        except Exception:
            self.handleError(record)


def log_to_stderr() -> None:
    logging.basicConfig(handlers=[_Handler()], format="%(message)s")
    logging.getLogger("mmfilter").setLevel(logging.INFO)
