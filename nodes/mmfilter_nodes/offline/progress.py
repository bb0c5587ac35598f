"""Shows how much of the logs a long run has read."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from mmfilter_nodes.console import logger
from mmfilter_nodes.logs.sources import LogSet

QUIET_SECONDS = 2.0
"""A run shorter than this shows no progress."""
PROGRESS_LINE_SECONDS = 10.0


@contextlib.contextmanager
def progress_display(logs: LogSet) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each row. It shows a bar on a terminal, and elsewhere logs a line at times."""
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("filtering", total=1.0)
    due = time.monotonic() + QUIET_SECONDS

    def show() -> None:
        nonlocal due
        if time.monotonic() < due or (done := logs.fraction_read()) is None:
            return
        if sys.stderr.isatty():
            bar.update(task, completed=done)
            bar.start()
            due = time.monotonic() + 0.1
        else:
            logger.info("read %d%% of the log", 100 * done)
            due = time.monotonic() + PROGRESS_LINE_SECONDS

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()
