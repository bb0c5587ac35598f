"""The program that each node's process runs.

The launcher writes JSON lines to its standard input. The first says which node to run. Later ones name the nodes that
have exited, or tell this one to stop. If the input ends, the launcher has died, and the node then ends too.
"""

import contextlib
import json
import os
import signal
import sys
import threading
import time
from typing import IO, Any

from mmfilter import MMFilterError, NodeType, installed_plugins
from mmfilter_nodes.bus.flow import FlowControl, LaunchState, Topology
from mmfilter_nodes.bus.ledger import Ledger
from mmfilter_nodes.bus.sockets import Address, Sockets
from mmfilter_nodes.console import log_to_stderr, logger
from mmfilter_nodes.errors import Stopped
from mmfilter_nodes.launching.watchdog import GRACE_SECONDS
from mmfilter_nodes.runtime.context import Context
from mmfilter_nodes.runtime.diagnostics import Diagnostics

READY_LINE = "\x00ready"
"""A node prints this to tell the launcher that it has finished its set-up."""


def main() -> int:
    """Runs the node that the launcher names, and returns the process's exit status."""
    # The input is unbuffered, because a thread blocked in a buffered read aborts the interpreter's shutdown.
    from_launcher = os.fdopen(0, "rb", buffering=0)
    task = json.loads(from_launcher.readline())
    topology, launch_state = Topology(**task["topology"]), LaunchState()
    threading.Thread(target=_follow_launcher, args=(from_launcher, topology, launch_state), daemon=True).start()
    log_to_stderr()
    try:
        _run(task, topology, launch_state)
    except (MMFilterError, OSError) as error:
        logger.error("%s", error)
        return 1
    return 0


def _run(task: dict[str, Any], topology: Topology, launch_state: LaunchState) -> None:
    """Connects to the bus, runs the node, and waits until its consumers have handled all that it sent."""
    with contextlib.closing(
        Sockets(Address.parse(os.environ["MMFILTER_BUS"]), can_vanish=not topology.is_own_bus)
    ) as sockets:
        ledger = Ledger(topology.subscribes, topology.publishes, task["ledger"])
        flow = FlowControl(sockets, topology, launch_state, ledger)
        facts = {"respawns": task["respawns"], "subscribes": topology.subscribes, "publishes": topology.publishes}
        diagnostics = Diagnostics(sockets.publisher(), topology.name, task["type"], **facts)
        failed = True
        try:
            node = installed_plugins().types(NodeType)[task["type"]].from_mapping(task["params"])  # type: ignore[type-abstract]
            with contextlib.suppress(Stopped):
                node.run(Context(flow, diagnostics, _announce_ready))
            flow.drain()
            failed = False
        finally:
            diagnostics.close(failed=failed)


def _announce_ready() -> None:
    # From now on SIGTERM raises an exception. During set-up it kills outright, as the compiler swallows exceptions.
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    print(READY_LINE, flush=True)


def _follow_launcher(from_launcher: IO[bytes], topology: Topology, launch_state: LaunchState) -> None:
    """Applies the launcher's messages. If the launcher dies, it stops the node, by force after a grace period."""
    for line in from_launcher:
        message = json.loads(line)
        launch_state.exited.update(message.get("exited", ()))
        if message.get("stop"):
            launch_state.sent = message["sent"]
            launch_state.stop.set()
    launch_state.exited.update(topology.consumers)
    launch_state.stop.set()
    time.sleep(GRACE_SECONDS)
    os._exit(1)
