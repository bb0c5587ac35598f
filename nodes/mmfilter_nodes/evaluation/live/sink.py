"""Opens the Rerun window or file that a viewer draws into."""

import os
import shutil
import sysconfig
from pathlib import Path

import rerun as rr

from mmfilter import MMFilterError
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import FileError
from mmfilter_nodes.logs.outputs import OutputFile, writing

_WINDOW_MEMORY = "2GiB"
"""Beyond this, the window forgets its oldest data."""
_WINDOW_PATIENCE_SECONDS, _FILE_PATIENCE_SECONDS = 5.0, 20.0
"""A file needs a limit too, as Rerun may wait for ever for a writer that a full disk has ended."""


class Sink:
    """A recording that goes to a file, or without one to a window on this machine."""

    def __init__(self, name: str, path: Path | None, *, overwrite: bool) -> None:
        self._path, self.is_open = path, True
        self.stream = rr.RecordingStream("mmfilter")
        if not rr.is_enabled(self.stream):
            raise MMFilterError("Rerun is switched off by the environment variable RERUN; expected it unset, or `on`")
        if path:
            with writing(path):  # Rerun itself would replace a file that has appeared since the launch was checked
                OutputFile(path, "w" if overwrite else "x", path).close()
            self.stream.save(path, write_footer=False)  # a footer is gathered in memory, and grows with the run
        else:
            self.stream.connect_grpc(_open_window())
        self.stream.send_recording_name(name)

    def __enter__(self) -> "Sink":
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.flush()
        finally:
            self.stream.disconnect()

    def flush(self) -> None:
        """Waits until all that was drawn has gone out, so that nothing piles up in memory.

        A window that is closed or stuck must not hold up the launch, so it is given up.
        """
        if not self.is_open:
            return
        try:
            self.stream.flush(timeout_sec=_FILE_PATIENCE_SECONDS if self._path else _WINDOW_PATIENCE_SECONDS)
        except RuntimeError as error:
            self.is_open = False
            if self._path:
                raise FileError(f"{self._path}: cannot be written: {error}") from None
            logger.warning("the window is closed or does not answer, so nothing more is shown: %s", error)
            self.stream.disconnect()


def _open_window() -> str:
    """Starts Rerun's viewer unless one is running already, and returns its address."""
    # The program is installed beside this Python, whose environment need not be activated.
    program = shutil.which("rerun", path=os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]))
    if program is None:
        raise MMFilterError("cannot find the program `rerun`, which the `viewer` extra installs; expected it on PATH")
    try:
        viewer = rr.Viewer.spawn(
            executable_path=program,
            memory_limit=_WINDOW_MEMORY,
            hide_welcome_screen=True,
            extra_args=["--bind", "127.0.0.1"],  # by default it would accept data from the whole network
        )
    except RuntimeError as error:
        raise MMFilterError(f"cannot open Rerun's window: {error}. Give `save` to write a file instead") from None
    return str(viewer.url)
