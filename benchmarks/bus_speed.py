"""The estimator node against a bare echo node on the same bus: `python -m benchmarks.bus_speed`.

One client sends the same measurements of the circular road to both, in alternating rounds.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgpack
import numpy as np
import psutil
import zmq

from mmfilter import read_yaml
from mmfilter_nodes.bus.sockets import Address, Sockets

ROAD = Path(__file__).parents[1] / "launch" / "road.yaml"
IN_FLIGHT = 1000
"""For throughput: enough that a node never waits for work, and too few to overflow a queue."""
PATIENCE_MS = 30_000
_MMFILTER = [sys.executable, "-c", "from mmfilter_nodes.commands.main import main; main()"]


@dataclass(frozen=True)
class NodeFigures:
    median_us: float
    p99_us: float
    per_second: float
    cpu_us: float
    """The CPU time of the node's process for a message, at full speed."""


@dataclass(frozen=True)
class BusFigures:
    estimator: NodeFigures
    echo: NodeFigures
    ready_seconds: float
    """From starting `mmfilter launch`, with a warm cache, to its `ready`."""

    @property
    def ratios(self) -> dict[str, float]:
        """Each of the estimator's figures over the echo node's."""
        return {name: value / vars(self.echo)[name] for name, value in vars(self.estimator).items()}

    def __str__(self) -> str:
        labels = ("median latency, us", "99th percentile, us", "messages a second", "CPU a message, us")
        lines = [f"{'':22}{'estimator':>10}{'echo':>10}{'ratio':>8}"]
        for label, (name, ratio) in zip(labels, self.ratios.items(), strict=True):
            lines.append(f"{label:22}{vars(self.estimator)[name]:10.1f}{vars(self.echo)[name]:10.1f}{ratio:8.2f}")
        return "\n".join([*lines, f"a node is ready in {self.ready_seconds:.2f} s"])


def measure(
    *, constrained: bool = True, rounds: int = 11, pings: int = 600, burst: int = 8000, starts: int = 3
) -> BusFigures:
    """A round gives each node `pings` messages one at a time, for latency, and then `burst` at full speed."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        launch_file = write_launch(folder, read_yaml(ROAD) | ({} if constrained else {"constraints": {}}))
        with launched(launch_file):  # warms the cache
            pass
        ready_seconds = statistics.median(_seconds_to_ready(launch_file) for _ in range(starts))

        bus, pid = stack.enter_context(launched(launch_file))
        program = [sys.executable, str(Path(__file__).with_name("echo_node.py")), bus, "/sensors/raw", "/returned"]
        echo_pid = stack.enter_context(_running(program)).pid
        sockets = stack.enter_context(contextlib.closing(Sockets(Address.parse(bus))))
        estimator = _Client(sockets, "/sensors/gps", "/estimate", pid)
        echo = _Client(sockets, "/sensors/raw", "/returned", echo_pid)

        payloads = _measurements((rounds + 1) * (pings + burst))
        for client in (estimator, echo):
            client.greet()
        for turn in range(rounds + 1):
            share = payloads[turn * (pings + burst) : (turn + 1) * (pings + burst)]
            order = (estimator, echo) if turn % 2 else (echo, estimator)
            for client in order:
                client.ping(share[:pings])
            for client in order:
                client.flood(share[pings:])
        return BusFigures(estimator.figures(), echo.figures(), ready_seconds)


@dataclass
class _Rounds:
    latencies: list[list[float]] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    cpu: list[float] = field(default_factory=list)


class _Client:
    """Kept lean, so that the node is what limits the rate."""

    def __init__(self, sockets: Sockets, topic_in: str, topic_out: str, pid: int) -> None:
        self._topic = topic_in.encode()
        self._outbox, self._inbox = sockets.publisher(), sockets.subscriber([topic_out])
        self._inbox.rcvtimeo = PATIENCE_MS
        self._process = psutil.Process(pid)
        self._rounds = _Rounds()
        self._more = int(zmq.SNDMORE)

    def greet(self) -> None:
        """Sends measurements with no values until one is answered, which shows that both ways are open."""
        for _ in range(PATIENCE_MS // 100):
            self._send(msgpack.packb({"v": 1, "stamp": 0.0, "values": [None, None]}))
            if self._inbox.poll(100):
                while self._inbox.poll(200):
                    self._receive()
                return
        raise TimeoutError(f"nothing answers on {self._topic.decode()}")

    def ping(self, payloads: Sequence[bytes]) -> None:
        latencies = []
        for payload in payloads:
            began = time.perf_counter()
            self._outbox.send_multipart((self._topic, payload))
            msgpack.unpackb(self._inbox.recv_multipart()[1])
            latencies.append(time.perf_counter() - began)
        self._rounds.latencies.append(latencies)

    def flood(self, payloads: Sequence[bytes]) -> None:
        cpu, began = self._cpu_seconds(), time.perf_counter()
        for number, payload in enumerate(payloads):
            if number >= IN_FLIGHT:
                self._receive()
            self._send(payload)
        for _ in payloads[:IN_FLIGHT]:
            self._receive()
        self._rounds.rates.append(len(payloads) / (time.perf_counter() - began))
        self._rounds.cpu.append((self._cpu_seconds() - cpu) / len(payloads))

    def figures(self) -> NodeFigures:
        """The first round only warms up."""
        median, p99 = 1e6 * np.percentile(self._rounds.latencies[1:], [50, 99])
        rate, cpu = statistics.median(self._rounds.rates[1:]), statistics.median(self._rounds.cpu[1:])
        return NodeFigures(float(median), float(p99), rate, 1e6 * cpu)

    def _send(self, payload: bytes) -> None:
        self._outbox.send(self._topic, self._more)
        self._outbox.send(payload)

    def _receive(self) -> None:
        self._inbox.recv()
        self._inbox.recv()

    def _cpu_seconds(self) -> float:
        times = self._process.cpu_times()
        return float(times.user + times.system)


def _measurements(count: int) -> list[bytes]:
    angles = 0.04 * np.arange(1, count + 1)
    ys = 100 * np.column_stack([np.sin(angles), np.cos(angles)])
    ys += 0.6 * np.random.default_rng(0).standard_t(3, ys.shape)
    return [msgpack.packb({"v": 1, "stamp": seq + 1.0, "seq": seq, "values": y}) for seq, y in enumerate(ys.tolist())]


def write_launch(folder: Path, estimator: Mapping[str, Any]) -> Path:
    """A launch file of one estimator node."""
    (folder / "estimator.yaml").write_text(json.dumps(estimator))
    node = {"type": "estimator", "params": {"config": str(folder / "estimator.yaml")}}
    (folder / "launch.yaml").write_text(json.dumps({"launch": [{"node": node}]}))
    return folder / "launch.yaml"


def _seconds_to_ready(launch_file: Path) -> float:
    began = time.perf_counter()
    with launched(launch_file):
        return time.perf_counter() - began


@contextlib.contextmanager
def launched(launch_file: Path) -> Iterator[tuple[str, int]]:
    """Gives the address of its bus and the estimator's pid, once it is ready."""
    with _running([*_MMFILTER, "launch", str(launch_file)]) as process:
        output = ""
        for line in process.stdout or ():
            output += line
            if found := re.search(r"(?s)MMFILTER_BUS=(\S+).*estimator \(pid (\d+)\).*\[launch\] +ready", output):
                yield found[1], int(found[2])
                return
        raise RuntimeError(f"the launch ended before it was ready:\n{output}")


@contextlib.contextmanager
def _running(command: Sequence[str]) -> Iterator[subprocess.Popen[str]]:
    # With no bus named, the launch starts its own, and leaves a live one alone.
    environment = {name: value for name, value in os.environ.items() if name != "MMFILTER_BUS"}
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, env=environment)
    try:
        yield process
    finally:
        process.terminate()
        process.communicate()


if __name__ == "__main__":
    print(f"The road without its constraint\n{measure(constrained=False)}\n")
    print(f"The constrained road\n{measure()}")
