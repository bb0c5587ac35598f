"""`mmfilter reset` and `mmfilter set-state`: one request to a running estimator node."""

from __future__ import annotations

import contextlib
import math
import secrets
import time
from collections.abc import Iterator, Sequence

import msgpack

from mmfilter import MMFilterError
from mmfilter_nodes.bus.messages import (
    DIAGNOSTICS_TOPIC,
    REPLY_TOPIC,
    REQUEST_TOPIC,
    VERSION,
    Body,
    MalformedMessage,
    decode,
)
from mmfilter_nodes.bus.sockets import Address, Socket, Sockets
from mmfilter_nodes.errors import BusError


def parse_state(arguments: Sequence[str]) -> dict[str, float]:
    state = {}
    for argument in arguments:
        name, _, text = argument.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not name or name in state or not math.isfinite(value):
            raise MMFilterError(f"expected each state once, as in x=1.5, got {argument!r}")
        state[name] = value
    return state


def send_request(node: str, request: Body, timeout: float) -> None:
    """Returns once the node has carried out the request."""
    address = Address.from_environment()
    if address is None:
        raise BusError("MMFILTER_BUS is not set; set it to the address that the launch printed")
    deadline, identity = time.monotonic() + timeout, secrets.token_hex(8)
    with contextlib.closing(Sockets(address)) as sockets:
        inbox = sockets.subscriber([REPLY_TOPIC, DIAGNOSTICS_TOPIC])
        outbox = sockets.publisher(sees_subscriptions=True)
        # A request is sent once, as a second reset would lose data. So both ways must be open first.
        _await_node(inbox, node, address, deadline)
        for frames in _until(deadline, outbox):
            if frames[0] == b"\x01" + REQUEST_TOPIC.encode():
                body = {"v": VERSION, "id": identity, "node": node, **request}
                outbox.send_multipart((REQUEST_TOPIC.encode(), msgpack.packb(body)))
                break
        for reply in _bodies(inbox, REPLY_TOPIC, deadline):
            if reply.get("id") == identity:
                if reply.get("ok"):
                    return
                raise MMFilterError(f"{node} refused: {reply.get('error')}")
    raise BusError(f"{node} did not answer within {timeout:g} s; if it is only busy, it will still act on the request")


def _await_node(inbox: Socket, node: str, address: Address, deadline: float) -> None:
    heard: dict[str, object] = {}
    for health in _bodies(inbox, DIAGNOSTICS_TOPIC, deadline):
        if "sensors" in health or health.get("type") == "estimator":
            heard[str(health.get("node"))] = health.get("state")
            if heard.get(node) == "running":
                return
    others = ", ".join(f"{name} ({state})" for name, state in heard.items()) or "none"
    raise BusError(f"no estimator named {node!r} is running on {address}; estimators heard: {others}")


def _bodies(inbox: Socket, topic: str, deadline: float) -> Iterator[Body]:
    for frames in _until(deadline, inbox):
        if frames[0] == topic.encode():
            with contextlib.suppress(MalformedMessage):  # not from a node, so not what is awaited
                yield decode(frames)


def _until(deadline: float, socket: Socket) -> Iterator[list[bytes]]:
    while (left := deadline - time.monotonic()) > 0:
        if socket.poll(math.ceil(1000 * min(left, 1.0))):
            yield socket.recv_multipart()
