"""Replaces signal handlers for the length of a block."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator


@contextlib.contextmanager
def handling_signals(numbers: Iterable[int], handler: Callable[..., None] | signal.Handlers) -> Iterator[None]:
    """Sets the handler of these signals within the block. It does nothing off the main thread, as Python forbids it."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def killable() -> contextlib.AbstractContextManager[None]:
    """Makes SIGINT and SIGTERM kill the process at once within the block, which is for compiling.

    Python's usual handlers would not work, because the compiler's callbacks swallow exceptions, including
    KeyboardInterrupt.
    """
    return handling_signals([signal.SIGINT, signal.SIGTERM], signal.SIG_DFL)
