"""Starts the nodes, labels their output, and ends the launch.

A launch always ends in the same order. A node is told to stop once all its publishers have exited, and it exits once
its consumers have handled all that it sent. After a signal or a failure, this has a time limit.

A node that is due to respawn does not count as exited, so its publishers wait for it as for any slow consumer.
"""

import contextlib
import math
import queue
import signal
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from mmfilter_nodes.bus.ledger import Ledger
from mmfilter_nodes.bus.sockets import Address
from mmfilter_nodes.launching.bus_process import serve_or_join
from mmfilter_nodes.launching.child import READY_LINE
from mmfilter_nodes.launching.graph import build_topologies
from mmfilter_nodes.launching.launch_file import PlannedNode
from mmfilter_nodes.launching.losses import describe_losses, sent_to
from mmfilter_nodes.launching.process import NodeProcess
from mmfilter_nodes.launching.respawning import BackOff
from mmfilter_nodes.launching.subprocesses import describe_exit
from mmfilter_nodes.launching.watchdog import Watchdog
from mmfilter_nodes.runtime.signals import handling_signals

STOP_SECONDS = 5.0
TERMINATE_SECONDS = 2.0
REPEAT_SECONDS = 0.25
"""A signal repeated this soon is ignored, because wrappers such as `timeout` deliver one signal twice."""
_LABEL = "launch"


def launch(nodes: Sequence[PlannedNode]) -> int:
    """Runs the nodes to their end, and returns the launch's exit status."""
    with contextlib.ExitStack() as stack:
        bus, is_own_bus = stack.enter_context(serve_or_join(Address.from_environment()))
        watchdog = stack.enter_context(contextlib.closing(Watchdog()))
        ledgers = {
            node.name: stack.enter_context(contextlib.closing(Ledger(node.subscribes, node.publishes)))
            for node in nodes
        }
        return _Supervisor(nodes, bus, is_own_bus, watchdog, ledgers).run()


class _Supervisor:
    """Runs the event loop of one launch, which reacts to the nodes' output and exits, and to signals."""

    def __init__(
        self,
        nodes: Sequence[PlannedNode],
        bus: Address,
        is_own_bus: bool,
        watchdog: Watchdog,
        ledgers: dict[str, Ledger],
    ) -> None:
        self._nodes = {node.name: node for node in nodes}
        self._bus = bus
        self._watchdog = watchdog
        self._ledgers = ledgers
        self._left_early: set[str] = set()
        self._starts: Counter[str] = Counter()
        self._topologies = build_topologies(nodes, is_own_bus)
        self._back_offs = {node.name: BackOff(node.entry.respawn_delay) for node in nodes if node.entry.respawn}
        self._respawn_at: dict[str, float] = {}
        self._exited: list[str] = []
        self._sources = {node.name for node in nodes if not node.subscribes}
        self._label_width = max(len(name) for name in (_LABEL, *(node.name for node in nodes))) + 2
        self._alive: dict[str, NodeProcess] = {}
        # Threads and signal handlers only queue work, so all state changes on the main thread.
        self._work: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._ending = self._terminated = False
        self._deadline: float | None = None
        self._signalled_at = -math.inf
        self._status = 0
        self._closing_line = "finished"

    def run(self) -> int:
        """Starts the nodes, handles events until none is left running, and returns the exit status."""
        self._print_line(_LABEL, f"MMFILTER_BUS={self._bus}")
        numbers = [signal.SIGINT, signal.SIGTERM]
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # respect nohup
            numbers.append(signal.SIGHUP)
        with handling_signals(numbers, lambda number, _: self._enqueue(self._on_signal, number)):
            try:
                self._start(list(self._nodes))
                while self._alive or self._respawn_at:
                    with contextlib.suppress(queue.Empty):
                        self._work.get(timeout=0.1)()
                    if self._ending:
                        self._stop_in_order()
                    self._respawn()
            finally:
                for process in self._alive.values():
                    process.kill()
                    process.close()
        for line in (*describe_losses(self._ledgers, self._left_early), self._closing_line):
            self._print_line(_LABEL, line)
        return self._status

    def _start(self, names: Sequence[str]) -> None:
        for name in names:
            on_line = partial(self._enqueue, self._on_line, name)
            on_exit = partial(self._enqueue, self._on_exit, name)
            self._alive[name] = NodeProcess(
                self._nodes[name],
                self._topologies[name],
                self._ledgers[name],
                self._bus,
                self._watchdog,
                self._starts[name],
                on_line,
                on_exit,
            )
            self._starts[name] += 1
            self._alive[name].send(exited=self._exited)
        self._print_line(_LABEL, "started " + ", ".join(f"{name} (pid {self._alive[name].pid})" for name in names))

    def _respawn(self) -> None:
        """Restarts the failed nodes whose delay is over, or gives them up if the launch is ending."""
        for name, due in list(self._respawn_at.items()):
            if self._ending:
                del self._respawn_at[name]
                if not self._status:
                    self._abort(1, f"failed: the launch ended while {name} was down")
                self._announce_exit(name)
            elif time.monotonic() >= due:
                del self._respawn_at[name]
                self._start([name])

    def _enqueue(self, action: Callable[..., None], *arguments: object) -> None:
        self._work.put(partial(action, *arguments))

    def _on_line(self, name: str, line: str) -> None:
        """Prints a node's line, and notes whether it announces that the node is ready."""
        text = line.removesuffix(READY_LINE)
        if text or not line:
            self._print_line(name, text)
        if text != line and name in self._alive:
            self._alive[name].is_ready = True
            all_ready = all(process.is_ready for process in self._alive.values())
            if all_ready and not (self._ending or self._respawn_at):
                self._print_line(_LABEL, "ready")

    def _on_exit(self, name: str, code: int) -> None:
        """Schedules a respawn, fails the launch or ends it, as the node's exit status and settings require."""
        process = self._alive.pop(name)
        process.close()
        if code == 0 and process.has_left_early():
            self._left_early.add(name)
        if code != 0 and not self._status:
            how = describe_exit(code)
            if name in self._back_offs and not self._ending:
                delay = self._back_offs[name].after_failure(process.is_ready, time.monotonic() - process.started_at)
                if delay is not None:
                    self._print_line(_LABEL, f"{name} {how}; respawning it in {delay:g} s")
                    self._respawn_at[name] = time.monotonic() + delay
                    return
                how += ", and keeps failing before it is ready"
            self._abort(1, f"failed: {name} {how}")
        if self._nodes[name].entry.required and not self._ending:
            self._print_line(_LABEL, f"{name} is required and has finished, so the launch ends")
            self._ending = True
        self._announce_exit(name)

    def _announce_exit(self, name: str) -> None:
        """Tells the other nodes not to wait for this one any more. The launch ends once all its sources have exited."""
        self._exited.append(name)
        if self._sources and self._sources.issubset(self._exited):
            self._ending = True
        if self._ending:
            self._stop_in_order()  # first, or a source that was waiting for this node would go on publishing
        for process in self._alive.values():
            process.send(exited=[name])

    def _on_signal(self, number: int) -> None:
        if time.monotonic() - self._signalled_at < REPEAT_SECONDS:
            return
        self._signalled_at = time.monotonic()
        if self._status:
            self._deadline = time.monotonic()  # the launch is already stopping, so stop waiting for the nodes
        else:
            self._abort(128 + number, f"stopped by {signal.Signals(number).name}")

    def _abort(self, status: int, closing_line: str) -> None:
        """Begins to end the launch with this exit status, and sets the time limit for the nodes to stop."""
        self._status, self._closing_line, self._ending = status, closing_line, True
        self._deadline = time.monotonic() + STOP_SECONDS
        for process in self._alive.values():
            if not process.is_ready:  # it has no data to lose, and may be in a long compilation
                process.terminate()

    def _stop_in_order(self) -> None:
        """Stops each node whose publishers have all exited. After the time limit, it terminates and then kills all."""
        with_live_publisher = {name for process in self._alive.values() for name in process.topology.consumers}
        for name, process in self._alive.items():
            if name not in with_live_publisher and not process.was_told_to_stop:
                process.stop(sent_to(name, self._ledgers))
        if self._alive and self._deadline is not None and time.monotonic() >= self._deadline:
            self._print_line(_LABEL, f"{'killing' if self._terminated else 'terminating'} {', '.join(self._alive)}")
            for process in self._alive.values():
                if self._terminated:
                    process.kill()
                else:
                    process.terminate()
            self._terminated = True
            self._deadline = time.monotonic() + TERMINATE_SECONDS

    def _print_line(self, label: str, line: str) -> None:
        # A terminal that has gone away must not keep the nodes from being stopped in order.
        with contextlib.suppress(OSError):
            print(f"[{label}]".ljust(self._label_width), line, flush=True)
