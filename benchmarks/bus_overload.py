"""An estimator node under ten times the rate that it can take: `python -m benchmarks.bus_overload`.

It has 50 states, which makes it slow enough for one Python client to outrun tenfold.
"""

from __future__ import annotations

import contextlib
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import msgpack
import psutil

from benchmarks.bus_speed import PATIENCE_MS, launched, write_launch
from mmfilter_nodes.bus.sockets import Address, Sockets

FACTOR = 10
_AXES = [f"p{number}" for number in range(25)]
_ESTIMATOR = {
    "model": {"type": "constant_velocity", "axes": _AXES, "acceleration_noise": 1.0},
    "initial": {"mean": [0.0] * 50, "covariance": 1.0},
    "sensors": {"gps": {"type": "direct", "states": _AXES, "noise": {"type": "student_t", "scale": 1, "dof": 3}}},
}


@dataclass(frozen=True)
class OverloadFigures:
    capacity: float
    """Messages a second that the node takes."""
    offered: float
    sent: int
    received: int
    lost: int
    megabytes: list[float]
    """The node's resident memory, before the flood and after each second of it."""

    def __str__(self) -> str:
        return (
            f"offered {self.offered:.0f} a second to a node that takes {self.capacity:.0f}\n"
            f"sent {self.sent}; received {self.received} + lost {self.lost} = {self.received + self.lost}\n"
            f"MB, each second: {' '.join(f'{size:.0f}' for size in self.megabytes)}"
        )


def measure(seconds: int = 20) -> OverloadFigures:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bus, pid = stack.enter_context(launched(write_launch(folder, _ESTIMATOR)))
        sender = _Sender(stack.enter_context(contextlib.closing(Sockets(Address.parse(bus)))))
        capacity, process = sender.capacity(), psutil.Process(pid)

        megabytes, before, began = [process.memory_info().rss / 1e6], sender.sent, time.perf_counter()
        for second in range(1, seconds + 1):
            while (elapsed := time.perf_counter() - began) < second:
                sender.send(min(before + int(FACTOR * capacity * elapsed) - sender.sent, 1000))
                time.sleep(0.002)
            megabytes.append(process.memory_info().rss / 1e6)
        offered = (sender.sent - before) / (time.perf_counter() - began)
        sender.settle()
        sender.send(1)  # a gap shows only when a message follows it
        counters = sender.settle()
        return OverloadFigures(capacity, offered, sender.sent, counters["received"], counters["lost"], megabytes)


class _Sender:
    def __init__(self, sockets: Sockets) -> None:
        self.sent = 0
        self._outbox = sockets.publisher(sees_subscriptions=True)
        self._reports = sockets.subscriber(["/diagnostics"])
        self._estimates = sockets.subscriber(["/estimate"])
        self._outbox.rcvtimeo = self._reports.rcvtimeo = self._estimates.rcvtimeo = PATIENCE_MS
        awaited = {b"\x01/sensors/gps", b"\x01/estimate"}
        while awaited:
            awaited.discard(self._outbox.recv())

    def send(self, count: int) -> None:
        for seq in range(self.sent, self.sent + count):
            body = {"v": 1, "stamp": seq / 100, "seq": seq, "values": [seq % 3] * len(_AXES)}
            self._outbox.send_multipart((b"/sensors/gps", msgpack.packb(body)))
            self.sent += 1

    def capacity(self, count: int = 3000) -> float:
        began = time.perf_counter()
        self.send(count)
        for _ in range(count):
            self._estimates.recv_multipart()
        self._estimates.unsubscribe("/estimate")
        return count / (time.perf_counter() - began)

    def settle(self) -> dict[str, int]:
        """The node's counters, once two new reports in a row show the same number received."""
        since, received = time.time(), None
        for _ in range(600):
            report = msgpack.unpackb(self._reports.recv_multipart()[1])
            counters: dict[str, int] = report["counters"]
            if report["stamp"] > since:
                if counters["received"] == received:
                    return counters
                received = counters["received"]
        raise TimeoutError("the node never caught up")


if __name__ == "__main__":
    print(measure())
