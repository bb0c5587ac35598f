"""The launcher's handle on one node's process."""

import contextlib
import dataclasses
import json
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import IO, Any, cast

from mmfilter_nodes.bus.flow import Topology
from mmfilter_nodes.bus.ledger import Ledger
from mmfilter_nodes.bus.sockets import Address
from mmfilter_nodes.launching.launch_file import PlannedNode
from mmfilter_nodes.launching.subprocesses import start_module
from mmfilter_nodes.launching.watchdog import Watchdog, signal_group


class NodeProcess:
    """Starts a node. From other threads, it calls `on_line` for each line that the node prints, and then `on_exit`."""

    def __init__(
        self,
        planned: PlannedNode,
        topology: Topology,
        ledger: Ledger,
        bus: Address,
        watchdog: Watchdog,
        respawns: int,
        on_line: Callable[[str], None],
        on_exit: Callable[[int], None],
    ) -> None:
        self.topology = topology
        self.started_at = time.monotonic()
        self.is_ready = self.was_told_to_stop = False
        self._ledger = ledger
        self._due: dict[str, int] = {}
        variables = {"MMFILTER_BUS": str(bus), "PYTHONIOENCODING": "utf-8:backslashreplace"}
        self._process = start_module(
            "mmfilter_nodes.launching.child", planned.name, variables, subprocess.STDOUT, [ledger.handle]
        )
        self.pid = self._process.pid
        self._watchdog = watchdog
        watchdog.watch(self.pid)
        self._to_node = cast("IO[bytes]", self._process.stdin)
        self._relay = threading.Thread(target=self._relay_lines, args=(on_line,), daemon=True)
        self._relay.start()
        threading.Thread(target=self._await_exit, args=(on_exit,), daemon=True).start()
        task = {"type": planned.entry.type, "params": planned.entry.params, "topology": dataclasses.asdict(topology)}
        self.send(**task, ledger=ledger.handle, respawns=respawns)

    def send(self, **message: Any) -> None:
        """Writes a message to the node's standard input, for `child` to read."""
        with contextlib.suppress(OSError):  # the node has exited, which `on_exit` reports
            self._to_node.write(json.dumps(message, default=str).encode() + b"\n")
            self._to_node.flush()

    def stop(self, sent: dict[str, int]) -> None:
        """Asks the node to finish its work and exit. `sent` has how many messages were published to it, by topic."""
        self.was_told_to_stop, self._due = True, sent
        self.send(stop=True, sent=sent)

    def has_left_early(self) -> bool:
        """Returns whether a node that finished did so of its own accord. Otherwise it accounts for all that was due."""
        return not self.was_told_to_stop or any(self._ledger.unaccounted(*each) for each in self._due.items())

    def terminate(self) -> None:
        self._process.terminate()

    def kill(self) -> None:
        """Kills the node and whatever it started."""
        if sys.platform == "win32":
            self._process.kill()
        else:
            signal_group(self.pid, signal.SIGKILL)

    def close(self) -> None:
        self._process.wait()
        self._watchdog.forget(self.pid)
        with contextlib.suppress(OSError):
            self._to_node.close()

    def _relay_lines(self, on_line: Callable[[str], None]) -> None:
        with cast("IO[bytes]", self._process.stdout) as output:
            for line in output:
                on_line(line.decode(errors="replace").rstrip("\r\n"))

    def _await_exit(self, on_exit: Callable[[int], None]) -> None:
        code = self._process.wait()
        self.kill()
        self._relay.join(timeout=1.0)  # a child that left the node's session may keep the pipe open
        on_exit(code)
