"""A small process that outlasts a killed launcher just long enough to kill what is left of its nodes.

A node ends itself when its launcher dies, but not if it is stopped or stuck in compiled code, and the
processes that it started would stay. This file runs as a script, so it imports the standard library alone.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time

GRACE_SECONDS = 3.0
"""What a node gets to close its files."""


class Watchdog:
    """The launcher's end. Windows has no process groups, so there the nodes' own watch is all."""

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
            with contextlib.suppress(OSError):  # somebody killed it; the nodes still keep their own watch
                self._process.stdin.write(b"%d\n" % number)


def signal_group(group: int, number: int) -> bool:
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def _kill_leftovers() -> None:
    groups: set[int] = set()
    for number in map(int, sys.stdin):
        groups = groups | {number} if number > 0 else groups - {-number}
    deadline = time.monotonic() + GRACE_SECONDS
    # A group is dropped as soon as it is empty, as its number may then be given to a stranger.
    while (groups := {group for group in groups if signal_group(group, 0)}) and time.monotonic() < deadline:
        time.sleep(0.02)
    for group in groups:
        signal_group(group, signal.SIGKILL)


if __name__ == "__main__":
    _kill_leftovers()
