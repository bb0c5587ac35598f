"""The program that each node's process runs.

The launcher writes JSON lines to its standard input: first what to run, then orders. The end of that
input means that the launcher is dead, however it died, and the node then ends too.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import signal
import sys
import threading
import time
from typing import IO, Any

from mmfilter import MMFilterError, NodeType, installed_plugins
from mmfilter_nodes.bus.flow import Flow, Orders, Wiring
from mmfilter_nodes.bus.sockets import Address, Sockets
from mmfilter_nodes.errors import Stopped
from mmfilter_nodes.launching.reaper import GRACE_SECONDS
from mmfilter_nodes.runtime.console import log_to_stderr
from mmfilter_nodes.runtime.context import Context
from mmfilter_nodes.runtime.diagnostics import Diagnostics

READY_LINE = "\x00ready"

logger = logging.getLogger("mmfilter.nodes")


def main() -> int:
    # Unbuffered, because a thread blocked in a buffered read aborts the interpreter's shutdown.
    from_launcher = os.fdopen(0, "rb", buffering=0)
    task = json.loads(from_launcher.readline())
    wiring, orders = Wiring(**task["wiring"]), Orders()
    threading.Thread(target=_take_orders, args=(from_launcher, wiring, orders), daemon=True).start()
    log_to_stderr()
    try:
        _run(task, wiring, orders)
    except (MMFilterError, OSError) as error:
        logger.error("%s", error)
        return 1
    return 0


def _run(task: dict[str, Any], wiring: Wiring, orders: Orders) -> None:
    with contextlib.closing(Sockets(Address.parse(os.environ["MMFILTER_BUS"]))) as sockets:
        flow = Flow(sockets, wiring, orders)
        facts = {"respawns": task["respawns"], "subscribes": wiring.subscribes, "publishes": wiring.publishes}
        diagnostics = Diagnostics(sockets.publisher(), wiring.name, task["type"], **facts)
        failed = True
        try:
            node = installed_plugins().types(NodeType)[task["type"]].from_mapping(task["params"])  # type: ignore[type-abstract]
            with contextlib.suppress(Stopped):
                node.run(Context(wiring, flow, orders, diagnostics, _announce_ready))
            flow.drain()
            failed = False
        finally:
            diagnostics.close(failed=failed)


def _announce_ready() -> None:
    # From here SIGTERM unwinds the node. Until now it killed outright, as a compiler swallows exceptions.
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    print(READY_LINE, flush=True)


def _take_orders(from_launcher: IO[bytes], wiring: Wiring, orders: Orders) -> None:
    for line in from_launcher:
        order = json.loads(line)
        orders.gone.update(order.get("gone", ()))
        if order.get("stop"):
            orders.stop.set()
    orders.gone.update(wiring.consumers)
    orders.stop.set()
    time.sleep(GRACE_SECONDS)
    os._exit(1)
