"""What a cluster costs: python benchmarks/cluster_cost.py [FOLDER]

Fits logit2 on a real scheduler and warm workers, on loopback, and on threads. A round's figures are medians over the
rounds that evaluate the likelihood. Bytes are all that crossed the loopback interface, so run it on a quiet machine.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import distributed
import numpy as np
import psutil
from measuring import print_header, print_row, workload

from nestmix.engines.quadrature.shard_likelihood import evaluate_shard
from nestmix.execution import startup
from nestmix.execution.executor import Executor
from nestmix.execution.place import Place, open_executor
from nestmix.results.contents import folder_at
from nestmix.run.pipeline import run
from nestmix.run.plan import Options
from nestmix.spec.loading import load_spec

# Rows, and shards if not the default.
SETTINGS = [("1e7", None), ("1e6", 10), ("1e6", 100), ("1e6", 1_000)]
WORKERS = 2
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def metered(executor: Executor, scheduler: psutil.Process) -> Iterator[list[np.ndarray]]:
    """Gives the seconds, the scheduler's processor seconds and the bytes of each evaluation."""

    def meters() -> np.ndarray:
        sent = sum(
            counters.bytes_sent
            for name, counters in psutil.net_io_counters(pernic=True).items()
            if name.startswith("lo")
        )
        return np.array([time.perf_counter(), sum(scheduler.cpu_times()[:2]), sent])

    def reduce(function: Callable[..., Any], *arguments: Any) -> Any:
        before, result = meters(), plain(function, *arguments)
        if function is evaluate_shard:
            rounds.append(meters() - before)
        return result

    plain, rounds = executor.reduce, []
    with mock.patch.object(executor, "reduce", reduce):
        yield rounds


@contextlib.contextmanager
def cluster(folder: Path, workers: int) -> Iterator[tuple[distributed.Client, psutil.Process]]:
    file = folder / f"scheduler-{time.monotonic_ns()}.json"
    roles = [
        ["scheduler", "--port", "0"],
        *[["worker", "--no-nanny", "--nthreads", "1", "--local-directory", folder]] * workers,
    ]
    lines = [[sys.executable, "-m", "dask", *role, "--scheduler-file", file, *_LOOPBACK] for role in roles]
    processes = [psutil.Popen(line, stderr=subprocess.DEVNULL) for line in lines]
    try:
        with distributed.Client(scheduler_file=file) as client:
            client.wait_for_workers(workers)
            yield client, processes[0]
    finally:
        for process in processes:
            process.kill()


def timed_fit(place: Place, spec: Path, shards: int | None, scheduler: psutil.Process) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    with open_executor(place) as executor, metered(executor, scheduler) as rounds:
        run(executor, load_spec(spec), None, Options(folder_at(spec.with_suffix(".result")), True, shards))
    return time.perf_counter() - began, np.median(rounds, axis=0)


def main(data: str | None = None) -> None:
    # The threads get what the command would give them.
    startup.before_imports()
    print_header(
        *("Rows", "Shards", "Threads", "Workers", "Ratio", "Busiest worker"),
        *("A round on threads", "On workers", "Scheduler time a round", "Bytes a round"),
    )
    with tempfile.TemporaryDirectory() as name, cluster(Path(name), WORKERS) as (client, scheduler):
        folder, places = Path(data or name), (Place(), Place(client))
        for place in places:
            # A first fit has each process import and load what it needs.
            timed_fit(place, workload(folder, "logit2", "2e5"), 4, scheduler)
        for rows, shards in SETTINGS:
            spec, before = workload(folder, "logit2", rows), client.run(time.process_time)
            (here, local_costs), (there, costs) = (timed_fit(place, spec, shards, scheduler) for place in places)
            worked = [seconds - before[worker] for worker, seconds in client.run(time.process_time).items()]
            print_row(
                *(rows, f"{shards:,}" if shards else "default", f"{here:.1f} s", f"{there:.1f} s"),
                *(f"{there / here:.2f}", f"{max(worked) / sum(worked):.0%}"),
                *(f"{local_costs[0]:.2f} s", f"{costs[0]:.2f} s"),
                *(f"{1e3 * costs[1]:.0f} ms", f"{costs[2] / 1e6:.2f} MB"),
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
