"""The bus itself, which is an XSUB/XPUB proxy, and a test of whether one is running."""

import contextlib
import secrets
import threading
import time
from collections.abc import Iterator

import zmq

from mmfilter_nodes.bus.authentication import Authenticator, require_authentication
from mmfilter_nodes.bus.departures import Departures
from mmfilter_nodes.bus.keys import Keys
from mmfilter_nodes.bus.sockets import LINGER_MS, Address, Socket, Sockets, make_socket
from mmfilter_nodes.bus.tcp import Links
from mmfilter_nodes.errors import BusError

PROBE_SECONDS = 3.0


@contextlib.contextmanager
def serve(address: Address | None) -> Iterator[Address]:
    """Runs a bus in a thread, on free loopback ports unless an address is given."""
    keys = Keys.from_environment()
    if keys and keys.bus != keys.public:
        raise BusError("cannot start a bus here: MMFILTER_BUS_KEY names another host's key")
    context = zmq.Context()
    try:
        if keys:
            Authenticator(context, keys)
        inlet, outlet, address = _bind(context, address, keys)
        threading.Thread(target=_forward, args=(inlet, outlet), name="bus", daemon=True).start()
        yield address
    finally:
        context.term()  # returns once the threads have closed their sockets


def _bind(context: zmq.Context[Socket], wanted: Address | None, keys: Keys | None) -> tuple[Socket, Socket, Address]:
    """Binds the proxy's two sockets to consecutive ports, and returns them with their address."""
    for _ in range(1 if wanted else 100):  # the port after a free one may be taken, so try again
        inlet, outlet = make_socket(context, zmq.XSUB, 0), make_socket(context, zmq.XPUB, LINGER_MS)
        if keys:
            require_authentication(inlet, keys)
            require_authentication(outlet, keys)
        links = Links(inlet)
        try:
            inlet.bind(str(wanted or "tcp://127.0.0.1:*"))
            port = int(inlet.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
            address = wanted or Address("127.0.0.1", port)
            outlet.bind(address.for_subscribers)
        except zmq.ZMQError as error:
            inlet.disable_monitor()
            links.close()
            inlet.close()
            outlet.close()
            reason = zmq.strerror(error.errno or 0)
        else:
            Departures(links)
            return inlet, outlet, address
    raise BusError(f"cannot start a bus on {wanted or 'a free port'} and the port after it: {reason}")


def _forward(inlet: Socket, outlet: Socket) -> None:
    with inlet, outlet, contextlib.suppress(zmq.ContextTerminated):
        zmq.proxy(inlet, outlet)


def is_reachable(address: Address) -> bool:
    """Returns whether a bus that accepts this host is running at the address."""
    topic = f"/_probe/{secrets.token_hex(8)}"
    with contextlib.closing(Sockets(address)) as sockets:
        publisher, subscriber = sockets.publisher(), sockets.subscriber([topic])
        deadline = time.monotonic() + PROBE_SECONDS
        while time.monotonic() < deadline:
            publisher.send_multipart([topic.encode(), b"\x80"])  # an empty map
            if subscriber.poll(20):
                return True
    return False
