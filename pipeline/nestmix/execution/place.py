"""Where the work runs: this machine's threads, local worker processes, or a cluster."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from nestmix.errors import SpecError
from nestmix.execution.executor import Executor
from nestmix.execution.threads import ThreadExecutor


@dataclass(frozen=True)
class Place:
    """Results do not depend on any of these."""

    client: Any = None
    workers: int | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    cluster: str | None = None
    memory: str | int | None = None
    scratch: str | None = None


@contextlib.contextmanager
def open_executor(place: Place) -> Iterator[Executor]:
    ways = [name for name in ("client", "workers", "scheduler", "scheduler_file", "cluster") if getattr(place, name)]
    if len(ways) > 1:
        raise SpecError(f"Choose one place to run, not both {' and '.join(ways[:2])}.")
    memory = _memory(place.memory)
    with contextlib.ExitStack() as stack:
        stack.enter_context(threadpool_limits(1, "blas"))
        if not ways:
            threads = ThreadExecutor(_cores(), memory, place.scratch)
            stack.callback(threads.close)
            yield threads
            return
        import distributed

        from nestmix.execution.cluster import ClusterExecutor

        client = place.client
        if place.workers:
            local = distributed.LocalCluster(
                n_workers=place.workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
            )
            client = stack.enter_context(distributed.Client(stack.enter_context(local), set_as_default=False))
        elif client is None:
            client = stack.enter_context(distributed.Client(place.scheduler, scheduler_file=place.scheduler_file))
        yield ClusterExecutor(client, memory)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _memory(given: str | int | None) -> int:
    if given is None:
        import psutil

        return int(psutil.virtual_memory().available * 0.8)
    from dask.utils import parse_bytes

    return parse_bytes(given)
