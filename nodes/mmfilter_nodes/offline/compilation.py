"""Compiles an estimator in a way that Ctrl-C can interrupt."""

import contextlib
import signal
import threading

from mmfilter import Estimator


def compile_interruptibly(estimator: Estimator) -> None:
    """Compiles the estimator, with SIGINT and SIGTERM set to kill the process at once.

    Python's usual handlers would not work, because the compiler's callbacks swallow exceptions, including
    KeyboardInterrupt.
    """
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, signal.SIG_DFL))
        estimator.compile()
