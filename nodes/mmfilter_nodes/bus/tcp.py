"""Follows the TCP connections beneath a ZeroMQ socket, and cuts them from another thread."""

import contextlib
import socket
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import zmq


@dataclass(frozen=True, eq=False)
class Link:
    """One TCP connection. Links compare by identity, because the system reuses descriptors."""

    descriptor: int


class Links:
    """The open connections of one socket. Make it before the socket connects or binds, and close it after use."""

    def __init__(self, watched: zmq.Socket[bytes]) -> None:
        self.events = watched.get_monitor_socket(zmq.EVENT_CONNECTED | zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        self.open: dict[int, Link] = {}

    def update(self) -> None:
        while self.events.poll(0):
            event, descriptor = read_event(self.events)
            if event == zmq.EVENT_DISCONNECTED:
                self.open.pop(descriptor, None)
            else:
                self.open[descriptor] = Link(descriptor)

    def is_open(self, link: Link) -> bool:
        return self.open.get(link.descriptor) is link

    def visit(self, link: Link, action: Callable[[Link, socket.socket], None]) -> None:
        """Calls `action` with the link and its connection, unless that has been closed."""
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            stack.callback(socket.close, copy := socket.dup(link.descriptor))
            # ZeroMQ reports a disconnection before it frees the descriptor. So if it has reported none by now, the copy
            # is of the right connection.
            self.update()
            if self.is_open(link):
                stack.callback((connection := socket.socket(fileno=copy)).detach)
                action(link, connection)

    def cut(self, links: Iterable[Link]) -> None:
        """Shuts the links down. ZeroMQ sees an ordinary disconnection, and the end that connected connects again."""
        for link in links:
            self.visit(link, lambda _, connection: connection.shutdown(socket.SHUT_RDWR))

    def close(self) -> None:
        self.events.close()


def read_event(events: zmq.Socket[bytes]) -> tuple[int, int]:
    """Returns the kind and the value of the next event on a monitor socket."""
    kind, value = struct.unpack("=HI", events.recv_multipart()[0])
    return kind, value
