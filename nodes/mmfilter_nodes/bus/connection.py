"""Notices when a client loses or regains the bus, even if no connection is closed, and logs it.

The heartbeats that can time out have a connection of their own, without data. On a subscriber they would wait behind a
full queue, so a busy node would be cut off, and libzmq 4.3 can then abort the process. When the heartbeats stop, the
client's other connections are cut, so that what is stuck in them never arrives. `departures` does the same at the bus.
"""

import contextlib
import threading

import zmq

from mmfilter_nodes.bus.tcp import Links, read_event
from mmfilter_nodes.console import logger

HEARTBEAT_MS = 200
SILENCE_MS = 6000
"""A peer that has been silent for this long is taken to be gone."""

_TURN_MS = 250
_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH


class ConnectionMonitor:
    """Follows a client's heartbeats from a thread until their context ends, and counts reconnections.

    It takes over `heartbeats`, which is a new socket with a timeout on its heartbeats, and connects it to the endpoint.
    """

    def __init__(self, bus: str, heartbeats: zmq.Socket[bytes], endpoint: str) -> None:
        self.reconnections = 0
        self.is_up = self._was_up = False
        self._bus = bus
        self._failures: set[int] = set()
        self._watched: list[Links] = []
        events = heartbeats.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _FAILURES)
        heartbeats.connect(endpoint)
        threading.Thread(target=self._follow, args=(heartbeats, events), name="link", daemon=True).start()

    def watch(self, socket: zmq.Socket[bytes]) -> None:
        """Has the socket's connection cut whenever the heartbeats stop. Call it before the socket connects."""
        self._watched.append(Links(socket))

    def _follow(self, heartbeats: zmq.Socket[bytes], events: zmq.Socket[bytes]) -> None:
        with heartbeats, events, contextlib.suppress(zmq.ContextTerminated), contextlib.ExitStack() as stack:
            stack.callback(self._close_watched)
            while True:
                if events.poll(_TURN_MS):
                    self._on_event(read_event(events)[0])
                for links in self._watched:
                    links.update()
                heartbeats.poll(0)  # lets the socket take in the bus's subscriptions, which would otherwise pile up

    def _close_watched(self) -> None:
        for links in self._watched:
            links.close()

    def _on_event(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if self._was_up:
                self.reconnections += 1
                logger.info("the bus at %s is back", self._bus)
            self.is_up = self._was_up = True
            self._failures.clear()
        elif event == zmq.EVENT_DISCONNECTED:
            if self.is_up:
                self.is_up = False
                for links in self._watched:
                    links.cut(list(links.open.values()))
                logger.warning("lost the bus at %s, and any messages on their way; waiting for it", self._bus)
        elif event not in self._failures:
            self._failures.add(event)
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                logger.warning("the bus at %s refused this host's key; add it to MMFILTER_CLIENTS there", self._bus)
            elif not self._was_up or event == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:  # otherwise it is only silent
                logger.warning("no handshake with the bus at %s; check MMFILTER_KEY and MMFILTER_BUS_KEY", self._bus)
