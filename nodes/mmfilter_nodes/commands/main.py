"""Starts the `mmfilter` command, and sees that it ends without a traceback.

Until `main` has set its handlers, Ctrl-C is Python's to report. So this file imports next to nothing before that.
"""

import signal
import sys

_RETRY_SECONDS = 0.05


class _Interruption:
    """Turns Ctrl-C and SIGTERM into `KeyboardInterrupt`, so that both run the same clean-up."""

    def __init__(self) -> None:
        self.status = 0
        self._numbers = [signal.SIGTERM]
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # a shell's background jobs ignore Ctrl-C
            self._numbers.append(signal.SIGINT)

    def listen(self) -> None:
        for number in self._numbers:
            signal.signal(number, self._on_signal)

    def close(self) -> None:
        """Lets a signal end the process outright, as nothing is left to clean up."""
        for number in self._numbers:
            signal.signal(number, signal.SIG_DFL)

    def _on_signal(self, number: int, _: object) -> None:
        self.status = self.status or 128 + number
        # The exception may arrive where Python prints it and carries on, as in a destructor or a library's set-up.
        sys.excepthook = lambda *_: None
        sys.unraisablehook = lambda lost: self._repeat(number) if lost.exc_type is KeyboardInterrupt else None
        raise KeyboardInterrupt

    def _repeat(self, number: int) -> None:
        import os
        import threading

        timer = threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), number))
        timer.daemon = True
        timer.start()


def main() -> None:
    """Runs the command line. An expected failure is printed as one line, without a traceback."""
    interruption = _Interruption()
    try:
        interruption.listen()
        from mmfilter_nodes.commands.app import run_app

        run_app()
    finally:
        interruption.close()
        if interruption.status:  # a library that was interrupted may have raised any error in its place
            sys.exit(interruption.status)


def __getattr__(name: str) -> object:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from mmfilter_nodes.commands.app import app

    return app
