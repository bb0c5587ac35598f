"""Runs jobs on a Dask cluster."""

import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, cast

from mmfilter import MMFilterError
from mmfilter_nodes.batch.execution import execute
from mmfilter_nodes.batch.jobs import Job, Outcome
from mmfilter_nodes.console import logger


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yields a Dask client. Leaving the block cancels the jobs that have not started."""
    try:
        from distributed import Client
    except ImportError:
        raise MMFilterError('--scheduler needs Dask. In mmfilter\'s checkout: pip install ".[cluster]"') from None
    logger.info("connecting to the Dask scheduler at %s", address)
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        expected = "expected the address that `dask scheduler` prints, as tcp://HOST:PORT"
        raise MMFilterError(f"--scheduler {address}: no Dask scheduler answers ({error}); {expected}") from None
    try:
        yield client
    finally:
        # A client that lost its scheduler logs a traceback as it closes, but the summary already gives the reason.
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        client.close()


def run_on_cluster(jobs: Sequence[Job], report: Callable[[Job, Outcome], None], client: Any) -> None:
    """Submits every job, and calls `report` with each one's outcome as it finishes."""
    from distributed import as_completed

    if not client.nthreads():
        logger.warning("the cluster has no workers yet; waiting for one")
    futures = {client.submit(execute, job, pure=False): job for job in jobs}
    for future in as_completed(futures, loop=client.loop):
        report(futures.pop(future), _outcome(future))
        # Without this, Dask would run the job again if the worker that holds its result died.
        future.release()


def _outcome(future: Any) -> Outcome:
    from distributed import KilledWorker

    try:
        return cast("Outcome", future.result())
    except KilledWorker:
        return Outcome("failed", reason="each worker that tried it died")
    except CancelledError as error:
        return Outcome("failed", reason=f"the cluster dropped it: {getattr(error, 'reason', None) or 'cancelled'}")
    except Exception as error:
        return Outcome("failed", reason=f"the cluster could not run it: {error!r}")
