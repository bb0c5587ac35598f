"""Loaded into each process of the batch tests. Keeps it on loopback, and notes who opens the held log."""

import os
import sys
from pathlib import Path

NOTES = Path(os.environ["BATCH_TEST_NOTES"])


def watch(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
        with open(NOTES / "hosts", "a") as file:
            print(event, host, file=file)
        if host != "127.0.0.1":
            raise PermissionError(f"{event} to {host!r} is off loopback")
    elif event == "open" and str(arguments[0]).endswith("held.csv"):
        (NOTES / "holder").write_text(str(os.getpid()))


sys.addaudithook(watch)
