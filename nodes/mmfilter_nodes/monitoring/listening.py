"""Listens to the bus from outside a launch, and makes what arrives safe to print."""

import contextlib
import math
import time
from collections.abc import Iterator

from mmfilter_nodes.bus.messages import Body, MalformedMessage, decode
from mmfilter_nodes.bus.sockets import Address, Socket, Sockets
from mmfilter_nodes.errors import BusError

WAIT_SECONDS = 5.0


def bus_address() -> Address:
    """Returns the address in MMFILTER_BUS, which must be set."""
    address = Address.from_environment()
    if address is None:
        raise BusError("MMFILTER_BUS is not set; set it to the address that the launch printed")
    return address


@contextlib.contextmanager
def subscribed(prefix: str) -> Iterator[Socket]:
    with contextlib.closing(Sockets(bus_address())) as sockets:
        yield sockets.subscriber([prefix])


def arrivals(socket: Socket, seconds: float, topic: str | None = None) -> Iterator[list[bytes]]:
    """Yields the frames of each message that arrives within the time, only on exactly `topic` if that is given."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:
        if socket.poll(math.ceil(1000 * min(left, 1.0))):
            frames = socket.recv_multipart()
            if topic is None or frames[0] == topic.encode():
                yield frames


def messages(socket: Socket, seconds: float, topic: str) -> Iterator[Body]:
    """Yields the body of each message that arrives on the topic within the time, and skips malformed ones."""
    for frames in arrivals(socket, seconds, topic):
        with contextlib.suppress(MalformedMessage):
            yield decode(frames)


def sanitise(value: object, limit: int = 200) -> str:
    """Returns a value as short text with its control characters escaped, since anyone on the bus may have sent it."""
    if not isinstance(value, (str, int, float)):
        return "?"
    text = str(value)
    spelt = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text[:limit])
    return spelt + ("..." if len(text) > limit else "")
