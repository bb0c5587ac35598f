"""The bus's address, and the one place where sockets are made."""

from __future__ import annotations

import ipaddress
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass

import zmq

from mmfilter_nodes.bus.connection import HEARTBEAT_MS, SILENCE_MS, ConnectionMonitor
from mmfilter_nodes.bus.keys import Keys
from mmfilter_nodes.errors import BusError

Socket = zmq.Socket[bytes]

QUEUE_LENGTH = 20_000
"""How many messages are queued for one peer. Beyond that, the bus drops messages for that peer only."""
MAX_FRAME_BYTES = 16 << 20
"""A peer that sends a larger frame is disconnected before the frame takes up memory."""
LINGER_MS = 500
KEEPALIVE_SECONDS = 2
"""TCP drops a connection after four such periods of silence. A host that loses power does not close its own."""
SUBSCRIBED = b"\x01"
"""An XPUB socket reports a new subscription as this byte, followed by the topic."""


@dataclass(frozen=True)
class Address:
    """The address of a bus. Publishers connect to `port`, and subscribers to the port after it."""

    host: str
    port: int

    def __post_init__(self) -> None:
        if not (self._is_loopback() or _allows_insecure() or Keys.from_environment()):
            raise BusError(
                f"MMFILTER_BUS: {self} is not on loopback, so anyone on the network could publish and listen; "
                "set MMFILTER_KEY to a secret key from `mmfilter keys`, or accept that with MMFILTER_INSECURE=true"
            )

    @classmethod
    def parse(cls, text: str) -> Address:
        match = re.fullmatch(r"tcp://([\w.-]+):([0-9]{1,5})", text.strip())
        if not match or not 0 < int(match[2]) < 65535:
            raise BusError(f"MMFILTER_BUS: expected tcp://127.0.0.1:PORT, PORT from 1 to 65534, got {text!r}")
        return cls("127.0.0.1" if match[1] == "localhost" else match[1], int(match[2]))

    @classmethod
    def from_environment(cls) -> Address | None:
        text = os.environ.get("MMFILTER_BUS")
        return cls.parse(text) if text else None

    @property
    def for_subscribers(self) -> str:
        return f"tcp://{self.host}:{self.port + 1}"

    def __str__(self) -> str:
        return f"tcp://{self.host}:{self.port}"

    def _is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:  # it is a host name, which could resolve to anything
            return False


def _allows_insecure() -> bool:
    text = os.environ.get("MMFILTER_INSECURE") or "false"
    if text.lower() not in ("true", "1", "false", "0"):
        raise BusError(f"MMFILTER_INSECURE: expected true or false, got {text!r}")
    return text.lower() in ("true", "1")


class Sockets:
    """Makes sockets for one bus, with the keys that the environment names, and closes them all.

    A client that `can_vanish` asks the bus to cut it off if it falls silent. One that is known to run beside the bus
    does not, so that it loses nothing by being suspended.
    """

    def __init__(self, address: Address, *, can_vanish: bool = True) -> None:
        # A bus that listens on every interface is reached on loopback, as not every system can connect to 0.0.0.0.
        self._address = Address("127.0.0.1", address.port) if address.host == "0.0.0.0" else address
        self._keys = Keys.from_environment()
        self._context = zmq.Context()
        self._made: list[Socket] = []
        heartbeats = self._client_socket(zmq.PUB, 0)
        heartbeats.heartbeat_timeout, heartbeats.heartbeat_ttl = SILENCE_MS, SILENCE_MS if can_vanish else 0
        self.connection = ConnectionMonitor(str(address), heartbeats, str(self._address))

    def publisher(self, *, sees_subscriptions: bool = False) -> Socket:
        socket = self._make(zmq.XPUB if sees_subscriptions else zmq.PUB, LINGER_MS)
        socket.connect(str(self._address))
        return socket

    def subscriber(self, topics: Iterable[str]) -> Socket:
        """Returns a socket subscribed to these topic prefixes. The subscriptions reach the bus in the order given."""
        socket = self._make(zmq.SUB, 0)
        socket.connect(self._address.for_subscribers)
        for topic in topics:
            socket.subscribe(topic)
        return socket

    def close(self) -> None:
        for socket in self._made:
            socket.close()
        self._context.term()

    def _make(self, kind: int, linger_ms: int) -> Socket:
        socket = self._client_socket(kind, linger_ms)
        self.connection.watch(socket)
        self._made.append(socket)
        return socket

    def _client_socket(self, kind: int, linger_ms: int) -> Socket:
        socket = make_socket(self._context, kind, linger_ms)
        # An attempt to connect that meets silence is given up, so that the next can succeed soon after an outage.
        socket.connect_timeout = socket.handshake_ivl = SILENCE_MS
        if kind != zmq.SUB:
            socket.immediate = True  # or it would keep its messages through an outage, and then send them as new
            socket.heartbeat_ivl, socket.heartbeat_timeout = HEARTBEAT_MS, 0  # only for the bus to hear
            socket.rcvhwm = 0  # only subscriptions come in, and heartbeats are not safe with a full queue
        if self._keys:
            socket.curve_serverkey = self._keys.bus
            socket.curve_publickey, socket.curve_secretkey = self._keys.public, self._keys.secret
        return socket


def make_socket(context: zmq.Context[Socket], kind: int, linger_ms: int) -> Socket:
    """Returns a socket with the limits and keepalive settings that the bus and its clients share."""
    socket = context.socket(kind)
    socket.linger = linger_ms
    socket.sndhwm = socket.rcvhwm = QUEUE_LENGTH
    socket.maxmsgsize = MAX_FRAME_BYTES
    socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, 3
    socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = KEEPALIVE_SECONDS
    return socket
