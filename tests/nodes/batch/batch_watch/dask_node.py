"""A Dask scheduler on a free loopback port, or, given its address, a worker. Prints its address when ready."""

import asyncio
import sys

from distributed import Scheduler, Worker

LOOPBACK = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}


async def serve(scheduler=None):
    async with Worker(scheduler, nthreads=1, **LOOPBACK) if scheduler else Scheduler(**LOOPBACK) as node:
        print(node.address, flush=True)
        await node.finished()


asyncio.run(serve(*sys.argv[1:]))
