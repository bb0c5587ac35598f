"""A small process that kills whatever is left of the nodes if the launcher is killed.

A node ends itself when its launcher dies, but it cannot if it is suspended or stuck in compiled code, and any processes
that it started would remain. This file runs as a script, so it imports only the standard library.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time

GRACE_SECONDS = 3.0
"""How long a node gets to close its files after the launcher has died."""


class Watchdog:
    """Starts the watchdog process, and tells it which process groups belong to the nodes.

    Windows has no process groups, so there it does nothing, and the nodes must end themselves.
    """

    def __init__(self) -> None:
        self._process = None
        if sys.platform != "win32":
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", __file__],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def watch(self, group: int) -> None:
        self._send(group)

    def forget(self, group: int) -> None:
        self._send(-group)

    def close(self) -> None:
        if self._process:
            self._process.communicate()

    def _send(self, number: int) -> None:
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError):  # if the watchdog was killed, the nodes still end themselves
                self._process.stdin.write(b"%d\n" % number)


def signal_group(group: int, number: int) -> bool:
    """Sends a signal to a process group, and returns whether that succeeded. Signal 0 only tests for the group."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _kill_leftovers() -> None:
    """Reads groups to watch, or negated to forget, until the input ends. Then it kills those that do not exit."""
    groups: set[int] = set()
    for number in map(int, sys.stdin):
        groups = groups | {number} if number > 0 else groups - {-number}
    deadline = time.monotonic() + GRACE_SECONDS
    # A group is dropped as soon as it is empty, because its number may then be reused by an unrelated process.
    while (groups := {group for group in groups if signal_group(group, 0)}) and time.monotonic() < deadline:
        time.sleep(0.02)
    for group in groups:
        signal_group(group, signal.SIGKILL)


if __name__ == "__main__":
    _kill_leftovers()
