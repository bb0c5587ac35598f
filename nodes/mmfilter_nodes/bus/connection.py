"""Logs when a client loses or regains the bus. ZeroMQ reconnects on its own, and reports nothing."""

import contextlib
import struct
import threading

import zmq

from mmfilter_nodes.console import logger

_FAILURES = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH


class ConnectionMonitor:
    """Follows one socket's connection events from a thread until its context ends, and counts reconnections."""

    def __init__(self, bus: str) -> None:
        self.reconnections = 0
        self._bus = bus
        self._is_up = self._was_up = False
        self._failures: set[int] = set()

    def watch(self, socket: zmq.Socket[bytes]) -> None:
        events = socket.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _FAILURES)
        threading.Thread(target=self._follow, args=(events,), name="link", daemon=True).start()

    def _follow(self, events: zmq.Socket[bytes]) -> None:
        with events, contextlib.suppress(zmq.ContextTerminated):
            while True:
                self._on_event(struct.unpack_from("=H", events.recv_multipart()[0])[0])

    def _on_event(self, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if self._was_up:
                self.reconnections += 1
                logger.info("the bus at %s is back", self._bus)
            self._is_up = self._was_up = True
            self._failures.clear()
        elif event == zmq.EVENT_DISCONNECTED:
            if self._is_up:
                logger.warning("lost the bus at %s, and any messages on their way; waiting for it", self._bus)
            self._is_up = False
        elif event not in self._failures:
            self._failures.add(event)
            if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                logger.warning("the bus at %s refused this host's key; add it to MMFILTER_CLIENTS there", self._bus)
            else:
                logger.warning("no handshake with the bus at %s; check MMFILTER_KEY and MMFILTER_BUS_KEY", self._bus)
