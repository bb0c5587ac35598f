"""A link that stops forwarding is noticed and leaves nothing stale, while a busy or silent peer stays connected."""

import contextlib
import os
import re
import select
import socket
import threading

import msgpack
import pytest

from mmfilter_nodes.bus.sockets import QUEUE_LENGTH


class Relay:
    """Forwards a bus's two ports on loopback. A direction that is held keeps its bytes, and closes nothing."""

    def __init__(self, bus):
        self.held = set()
        """Holds pairs of the port's index, and "up" for towards the bus or "down"."""
        self._port = int(bus.rpartition(":")[2])
        self._listeners = consecutive_listeners()
        self.bus = f"tcp://127.0.0.1:{self._listeners[0].getsockname()[1]}"
        self._routes = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._forward)
        self._thread.start()

    def close(self):
        self._closing.set()
        self._thread.join()
        for each in (*self._listeners, *self._routes):
            each.close()

    def _forward(self):
        while not self._closing.is_set():
            flowing = [source for source, (_, way) in self._routes.items() if way not in self.held]
            for source in select.select([*self._listeners, *flowing], [], [], 0.01)[0]:
                if source in self._listeners:
                    index = self._listeners.index(source)
                    near, far = source.accept()[0], socket.create_connection(("127.0.0.1", self._port + index))
                    self._routes |= {near: (far, (index, "up")), far: (near, (index, "down"))}
                elif source in self._routes and self._routes[source][1] not in self.held:
                    self._pass_on(source, self._routes[source][0])

    def _pass_on(self, source, target):
        with contextlib.suppress(OSError):
            if chunk := source.recv(1 << 16):
                with contextlib.suppress(OSError):
                    target.sendall(chunk)
                return
        # Only this direction ends, so that what is stuck in the other still gets its chance.
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)
        self._routes[source] = (target, None)
        self.held.add(None)


def consecutive_listeners():
    while True:
        first = socket.create_server(("127.0.0.1", 0))
        try:
            return [first, socket.create_server(("127.0.0.1", first.getsockname()[1] + 1))]
        except (OSError, OverflowError):
            first.close()


@pytest.fixture
def bus(start):
    return start("bus")


@pytest.fixture
def relay(bus):
    with contextlib.closing(Relay(bus.bus)) as relay:
        yield relay


def old_publisher(bus):
    """Connects as a library that speaks only ZMTP 3.0 does, which knows no heartbeats."""
    peer = socket.create_connection(("127.0.0.1", int(bus.rpartition(":")[2])))
    ready = b"\x05READY\x0bSocket-Type\0\0\0\x03PUB"
    peer.sendall((b"\xff" + bytes(8) + b"\x7f\x03\x00NULL").ljust(64, b"\0"))
    greeting = b""
    while b"READY" not in greeting:
        greeting += peer.recv(4096)
    peer.sendall(bytes([4, len(ready)]) + ready)
    return peer


@pytest.mark.slow
def test_a_cut_link_is_noticed_and_leaves_nothing_stale_but_the_busy_and_the_silent_stay(
    start, launch_file, client, bus, relay, tmp_path
):
    """All share one outage, because it takes seven seconds."""
    os.mkfifo(tmp_path / "wake")
    busy = start("launch", launch_file(hog=("hog", {"topic": "/flood", "pipe": "wake"})), MMFILTER_BUS=bus.bus)
    busy.wait_until_ready()
    local = client(bus.bus, "/truth", "/old")
    local.wait_for_subscriber("/flood")
    for number in range(QUEUE_LENGTH + 1000):  # fills the busy node's own queue
        local.send("/flood", {"n": number})
    file = launch_file(
        source=("simulator", {"period": 0.1}),
        sink=("recorder", {"topics": ["/truth", "/downstream"], "output": "out.rec"}),
    )
    with old_publisher(bus.bus) as silent:
        remote = start("launch", file, MMFILTER_BUS=relay.bus).wait_until_ready()
        local.wait_for_subscriber("/downstream")
        while local.receive()[1]["seq"] < 10:
            pass

        relay.held |= {(index, way) for index in (0, 1) for way in ("up", "down")}
        local.send("/downstream", {"is_stale": True})
        for name in ("source", "sink"):
            remote.wait_for(rf"\[{name}\] +warning: lost the bus")
        bus.wait_for("a node at 127.0.0.1 has gone silent")
        while local.subscriber.poll(0):
            local.receive()
        relay.held &= {None}
        for name in ("source", "sink"):
            remote.wait_for(rf"\[{name}\] +the bus at \S+ is back")
        assert local.receive()[1]["stamp"] > 1 + 5.5  # the stamp is the time since the start

        silent.sendall(b"\x01\x04/old\x00\x01\x80")
        while local.receive()[0] != "/old":
            pass
        assert b"PING" not in silent.recv(1 << 16)

    remote.process.terminate()
    remote.finish()
    with (tmp_path / "out.rec").open("rb") as recording:
        topics = [entry[1] for entry in msgpack.Unpacker(recording) if isinstance(entry, list)]
    assert set(topics) == {"/truth"}
    lost, sent = re.search(r"\[launch\] +warning: sink lost (\d+) of (\d+) messages on /truth", remote.output).groups()
    assert int(sent) - int(lost) == len(topics)

    watcher = client(bus.bus, "/diagnostics")
    (tmp_path / "wake").write_text("!")
    counters = {"received": 0, "lost": 0}
    while counters["received"] + counters["lost"] < QUEUE_LENGTH + 1000:
        report = watcher.receive()[1]
        counters = report["counters"] if report["node"] == "hog" else counters
    assert counters["reconnections"] == 0


def test_a_request_that_overtakes_the_subscription_to_its_reply_is_answered(
    start, launch_file, client, bus, relay, shipped
):
    file = launch_file(tracker=("estimator", {"config": shipped / "road.yaml"}))
    launch = start("launch", file, MMFILTER_BUS=relay.bus).wait_until_ready()
    relay.held.add((0, "down"))  # the way on which subscriptions reach a publisher
    outsider = client(bus.bus, "/replies")
    outsider.wait_for_subscriber("/requests")
    outsider.send("/requests", {"v": 1, "request": "reset"})
    launch.wait_for("carried out a reset request")
    assert not outsider.subscriber.poll(100)
    relay.held.remove((0, "down"))
    assert outsider.subscriber.poll(20_000)
    assert outsider.receive()[1]["ok"]
