"""Lists, prints and times topics, for `mmfilter topic list`, `echo` and `hz`."""

import contextlib
import itertools
import json
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from mmfilter_nodes.bus.messages import DIAGNOSTICS_TOPIC, MalformedMessage, checked_topic, decode
from mmfilter_nodes.bus.sockets import Socket
from mmfilter_nodes.console import logger
from mmfilter_nodes.errors import BusError
from mmfilter_nodes.monitoring.listening import WAIT_SECONDS, arrivals, bus_address, sanitise, subscribed
from mmfilter_nodes.text import align_columns

_ROLES = ("publishes", "subscribes")


def list_topics(seconds: float) -> None:
    """Prints the topics that nodes declare in their diagnostics, and any other that carries a message meanwhile."""
    nodes: dict[str, dict[str, set[str]]] = defaultdict(lambda: {role: set() for role in _ROLES})
    with subscribed("/") as socket:
        for frames in arrivals(socket, seconds):
            if not frames[0].startswith(b"/_"):
                roles = nodes[sanitise(frames[0].decode(errors="backslashreplace"))]
                if frames[0] == DIAGNOSTICS_TOPIC.encode():
                    for node, role, topic in _declarations(frames):
                        nodes[topic][role].add(node)
                        roles["publishes"].add(node)
    if not nodes:
        raise BusError(f"heard nothing on {bus_address()} in {seconds:g} s; is a launch running there?")
    rows = [("topic", "publishers", "subscribers")]
    for topic, roles in sorted(nodes.items()):
        publishers, subscribers = (", ".join(sorted(roles[role])) or "-" for role in _ROLES)
        rows.append((topic, publishers, subscribers))
    print(*align_columns(rows, indent=""), sep="\n")


def echo(topic: str, count: int | None) -> None:
    with subscribed(checked_topic(topic)) as socket:
        for line in itertools.islice(_json_lines(socket, topic), count):
            print(line, flush=True)


def show_rate(topic: str, count: int | None) -> None:
    """Prints a topic's rate once a second.

    Each rate is measured from the last message before that second, so that it is also right for a slow topic.
    """
    last: float | None = None
    with subscribed(checked_topic(topic)) as socket:
        while count != 0:
            times = [] if last is None else [last]
            times += (time.monotonic() for _ in arrivals(socket, 1.0, topic))
            last = times[-1] if times else None
            if len(times) > 1 and times[-1] > times[0]:
                gaps = [later - earlier for earlier, later in itertools.pairwise(times)]
                spread = f"{min(gaps):.4f} to {max(gaps):.4f} s apart"
                print(f"{len(gaps) / sum(gaps):.2f} Hz, {len(gaps)} messages, {spread}", flush=True)
                count = count and count - 1
            else:
                status = "no message yet" if last is None else f"last message {time.monotonic() - last:.1f} s ago"
                print(status, flush=True)


def _declarations(frames: list[bytes]) -> Iterator[tuple[str, str, str]]:
    """Yields (node, role, topic) for each topic that a diagnostics message lists."""
    with contextlib.suppress(MalformedMessage):  # no node sent it, so ignore it
        body = decode(frames)
        for role in _ROLES:
            if isinstance(topics := body.get(role), list):
                yield from ((sanitise(body.get("node")), role, sanitise(topic)) for topic in topics)


def _json_lines(socket: Socket, topic: str) -> Iterator[str]:
    is_first_wait = True
    while True:
        for frames in arrivals(socket, WAIT_SECONDS, topic):
            is_first_wait = False
            try:
                yield json.dumps(_as_json(decode(frames)))  # all ASCII, with control characters escaped
            except (MalformedMessage, RecursionError) as error:
                logger.warning("skipped a message: %s", sanitise(str(error)))
        if is_first_wait:
            is_first_wait = False
            logger.warning("nothing yet on %s at %s; `mmfilter topic list` shows what there is", topic, bus_address())


def _as_json(value: Any) -> Any:
    """Returns a msgpack value with whatever JSON cannot hold turned into text."""
    if isinstance(value, dict):
        return {str(_as_json(key)): _as_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_as_json(item) for item in value]
    if isinstance(value, bytes):
        return value.hex()
    return value if value is None or isinstance(value, (str, int, float)) else repr(value)
