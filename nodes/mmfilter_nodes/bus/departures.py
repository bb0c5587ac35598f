"""Cuts the connections of a node that has vanished, so that the bus never forwards what was stuck in them.

TCP's keepalive does that too, but not behind a tunnel, which answers in the node's place. The bus cannot send
heartbeats, because not every ZeroMQ library answers them. Instead, a node asks ZeroMQ to close its heartbeat connection
once that falls silent. ZeroMQ cannot do so for a connection with data, as each message stops its timer. So the bus
follows suit with the connections from that host that had heartbeats and fell silent at the same moment.
"""

import contextlib
import socket
import struct
import sys
import threading
import time
from dataclasses import dataclass

import zmq

from mmfilter_nodes.bus.connection import HEARTBEAT_MS, SILENCE_MS
from mmfilter_nodes.bus.tcp import Link, Links
from mmfilter_nodes.console import logger

_TURN_SECONDS = HEARTBEAT_MS / 1000
_BEATS = 4
"""A connection has heartbeats if bytes went both ways in this many turns in a row. A publisher's data goes one way."""
_SAME_MOMENT_SECONDS = 1.0
_TCP_INFO = struct.Struct("=44xI4xI")
"""Linux's `tcpi_last_data_sent` and `tcpi_last_data_recv`, in milliseconds ago."""


@dataclass
class _Peer:
    host: str
    heard_at: float = 0.0
    beats: int = 0


class Departures:
    """Watches the links of the bus's inlet from a thread, until the context ends."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._peers: dict[Link, _Peer] = {}
        threading.Thread(target=self._follow, name="departures", daemon=True).start()

    def _follow(self) -> None:
        with contextlib.closing(self._links), contextlib.suppress(zmq.ContextTerminated):
            due = 0.0
            while True:
                self._links.events.poll(max(round(1000 * (due - time.monotonic())), 1))
                self._links.update()
                if time.monotonic() >= due:
                    due = time.monotonic() + _TURN_SECONDS
                    for link in list(self._links.open.values()):
                        self._links.visit(link, self._listen)
                for peer in [self._peers.pop(link) for link in list(self._peers) if not self._links.is_open(link)]:
                    self._on_closed(peer)

    def _listen(self, link: Link, connection: socket.socket) -> None:
        if sys.platform == "linux":  # other systems do not tell when a connection was last used
            ages_ms = _TCP_INFO.unpack(connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))
            peer = self._peers.setdefault(link, _Peer(connection.getpeername()[0]))
            peer.heard_at = time.monotonic() - ages_ms[1] / 1000
            if peer.beats < _BEATS:
                peer.beats = peer.beats + 1 if max(ages_ms) < 1.25 * HEARTBEAT_MS else 0

    def _on_closed(self, closed: _Peer) -> None:
        silence_ms = 1000 * (time.monotonic() - closed.heard_at)
        if closed.beats == _BEATS and silence_ms > SILENCE_MS - HEARTBEAT_MS:
            stuck = [
                link
                for link, peer in self._peers.items()
                if (peer.host, peer.beats) == (closed.host, _BEATS)
                and abs(peer.heard_at - closed.heard_at) < _SAME_MOMENT_SECONDS
            ]
            for link in stuck:
                del self._peers[link]
            self._links.cut(stuck)
            if stuck:
                logger.warning("a node at %s has gone silent; dropping any messages on their way from it", closed.host)
