"""Publishes JSON messages on a topic, for `mmfilter topic pub`."""

import contextlib
import json
import reprlib
import secrets
import time
from collections.abc import Iterable

import msgpack

from mmfilter import MMFilterError
from mmfilter_nodes.bus.messages import checked_topic, decode
from mmfilter_nodes.bus.sockets import SUBSCRIBED, Socket, Sockets
from mmfilter_nodes.errors import BusError
from mmfilter_nodes.monitoring.listening import arrivals, bus_address

_EXAMPLE = '{"v": 1, "stamp": 0, "values": [1, 2]}'


def publish(topic: str, lines: Iterable[str], rate: float, timeout: float) -> None:
    """Publishes each line, and returns once the bus has received them all.

    ZeroMQ drops undelivered messages silently. So each message is followed by a receipt on a private topic, and the
    next waits until that receipt has come back through the bus.
    """
    name, address = checked_topic(topic).encode(), bus_address()
    receipt = f"/_probe/{secrets.token_hex(8)}"
    sent, due = 0, 0.0
    with contextlib.closing(Sockets(address)) as sockets:
        outbox, receipts = sockets.publisher(sees_subscriptions=True), sockets.subscriber([receipt])
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            payload = _payload(line, number)
            if not sent:
                _await_subscribers(outbox, topic, receipt, timeout)
            if rate:
                now = time.monotonic()
                time.sleep(max(due - now, 0.0))
                due = max(due, now) + 1 / rate
            outbox.send_multipart((name, payload))
            outbox.send_multipart((receipt.encode(), msgpack.packb({})))
            if next(arrivals(receipts, timeout, receipt), None) is None:
                raise BusError(f"message {number}: the bus at {address} did not take it within {timeout:g} s")
            sent += 1
    print(f"published {sent} on {topic}")


def _payload(line: str, number: int) -> bytes:
    try:
        payload: bytes = msgpack.packb(json.loads(line.removeprefix("\ufeff")))
        decode([b"", payload])  # apply the same checks of type and size as a node does
    except (ValueError, OverflowError, RecursionError) as error:
        expected = f"expected a JSON object such as {_EXAMPLE}, got {reprlib.repr(line.strip())}"
        raise MMFilterError(f"message {number}: {expected} ({error})") from None
    return payload


def _await_subscribers(outbox: Socket, topic: str, receipt: str, timeout: float) -> None:
    """Waits until the bus has the subscription for receipts, and somebody subscribes to the topic."""
    has_bus = has_subscriber = False
    for event, *_ in arrivals(outbox, timeout):
        if event.startswith(SUBSCRIBED):
            has_bus |= event[1:] == receipt.encode()
            has_subscriber |= topic.encode().startswith(event[1:])
            if has_bus and has_subscriber:
                return
    problem = f"nobody subscribes to {topic}" if has_bus else "no bus answers"
    raise BusError(f"{problem} at {bus_address()} after {timeout:g} s; nothing was sent")
