"""Spread the files of a run over a Dask cluster, and end whatever becomes of its workers."""

from __future__ import annotations

import time
from collections.abc import Generator
from typing import Any

from .jobs import Job, Outcome
from .messages import one_line

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.1
NO_WORKERS_SECONDS = 300.0  # to wait for new workers, once all have gone


def on_cluster(jobs: list[Job], address: str) -> Generator[Outcome, None, None]:
    """Yield each job's outcome as it ends. One that the cluster gives up on has failed."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--scheduler needs the 'dask' extra of elephant-ppmt") from None
    try:
        client: Any = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        pending = {client.submit(job.__call__, pure=False): job for job in jobs}
        last_seen = None  # when the cluster last had a worker
        while pending:
            for future in [future for future in pending if future.done()]:
                yield _outcome(future, pending.pop(future))
            try:
                last_seen = time.monotonic() if client.nthreads() else last_seen
            except Exception:  # Dask raises several kinds once its scheduler is gone
                break
            if last_seen is not None and time.monotonic() - last_seen > NO_WORKERS_SECONDS:
                break
            time.sleep(_POLL_SECONDS)
        for job in pending.values():
            yield Outcome(job.label, error="the cluster has lost its scheduler or all its workers")


def _outcome(future: Any, job: Job) -> Outcome:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        cause = "its workers died, as they do when memory runs out; choose fewer --channels"
    except Exception as error:
        if job.traceback:
            raise
        cause = f"the cluster gave it up: {one_line(error)}"
    return Outcome(job.label, error=cause)
