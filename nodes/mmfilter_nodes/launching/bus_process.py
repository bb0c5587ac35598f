"""Runs a launch's own bus as a process, which is restarted at the same address if it dies.

The bus is not a thread of the launcher, because then a failed assertion inside ZeroMQ would end every node.
"""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import IO, cast

from mmfilter_nodes.bus.proxy import is_reachable, serve
from mmfilter_nodes.bus.sockets import Address
from mmfilter_nodes.console import log_to_stderr, logger
from mmfilter_nodes.errors import BusError
from mmfilter_nodes.launching.respawning import FIRST_DELAY_SECONDS, LONGEST_DELAY_SECONDS, next_delay
from mmfilter_nodes.launching.subprocesses import describe_exit, start_module


@contextlib.contextmanager
def serve_or_join(address: Address | None) -> Iterator[tuple[Address, bool]]:
    """Starts a bus, or joins one that already runs at the address. Yields its address, and whether it was started."""
    is_own = True
    with contextlib.ExitStack() as stack:
        try:
            address = stack.enter_context(contextlib.closing(_BusProcess(address))).address
        except BusError as error:
            if address is None or not is_reachable(address):
                raise BusError(f"{error}, and no bus answers there" if address else str(error)) from None
            is_own = False
        yield address, is_own


class _BusProcess:
    """Starts the bus's process, and restarts it from a thread whenever it dies, until `close` is called."""

    def __init__(self, address: Address | None) -> None:
        self._closing = threading.Event()
        self._starting = threading.Lock()
        self.address = self._start(address)
        self._thread = threading.Thread(target=self._supervise, name="bus keeper", daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self._starting:
            self._closing.set()
            cast("IO[bytes]", self._process.stdin).close()
        self._thread.join(LONGEST_DELAY_SECONDS)
        self._process.kill()

    def _start(self, address: Address | None) -> Address:
        self._process = start_module(__name__, "bus", {"MMFILTER_BUS": str(address or "")}, stderr=None)
        answer = cast("IO[bytes]", self._process.stdout).readline().decode(errors="replace").strip()
        if not answer.startswith("tcp://"):
            self._process.communicate()
            raise BusError(answer or f"the bus exited with status {self._process.returncode} as it started")
        logger.info("started the bus (pid %d)", self._process.pid)
        return Address.parse(answer)

    def _supervise(self) -> None:
        while not self._closing.is_set():
            with self._process:
                code = self._process.wait()
            if not self._closing.is_set():
                logger.warning("the bus %s; starting it again", describe_exit(code))
                self._restart()
        with self._process:  # wait for a bus that was restarted just before `close`
            pass

    def _restart(self) -> None:
        delay = FIRST_DELAY_SECONDS
        while not self._closing.wait(delay):
            with self._starting:
                try:
                    if not self._closing.is_set():
                        self._start(self.address)
                    return
                except (BusError, OSError) as error:
                    delay = next_delay(delay)
                    logger.warning("%s; trying again in %g s", error, delay)


def main() -> None:
    """Runs in the bus's process. It prints its address or an error, and serves until its standard input closes.

    That input is a pipe from the launcher, so the bus ends when the launcher does.
    """
    log_to_stderr()
    try:
        with serve(Address.from_environment()) as address:
            print(address, flush=True)
            sys.stdin.buffer.read()
    except BrokenPipeError:  # the launcher was stopped while the bus started
        pass
    except BusError as error:
        print(error, flush=True)
        sys.exit(1)
