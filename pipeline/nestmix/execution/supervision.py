"""Watches over a cluster: that it has workers, that they can run this nestmix, and what its failures mean."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import distributed
from distributed.client import ClosedClientError
from distributed.comm.core import CommClosedError

from nestmix.errors import ExecutionError, NestmixError
from nestmix.execution.versions import PACKAGES, SAME_EVERYWHERE, check_libraries, check_release, release
from nestmix.progress import pass_over

log = logging.getLogger("nestmix")

_SECONDS_BETWEEN_LOOKS = 1.0
_SECONDS_BETWEEN_REMINDERS = 30.0
# A worker that pauses while it spills goes on again. One that has neither worked nor spilled for so long will not.
_LONGEST_PAUSE = 10.0
_WAITING = ("ready", "constrained", "waiting", "fetch")

Worker = dict[str, Any]
Obituary = Callable[[], str | None]
"""Asked while there is no worker: why none will come, if that is known."""


class Supervisor:
    """`patience` is how many seconds the cluster may be without a worker."""

    def __init__(self, client: distributed.Client, patience: float, trusted: bool, obituary: Obituary | None) -> None:
        self._client, self._patience, self._trusted, self._obituary = client, patience, trusted, obituary
        self._workers: dict[str, Worker] = {}
        self._vetted: set[str] = set()
        self._pauses: dict[str, tuple[Any, float]] = {}
        self._awaited: list[distributed.Future[Any]] = []
        self._verdict: str | None = None
        self._countdown = pass_over(0)
        self._demand: distributed.Future[Any] | None = None
        self._last_seen, self._closed = time.monotonic(), threading.Event()

    def start(self) -> list[Worker]:
        """The workers that are there, once there is one."""
        self.look()
        workers = self._present()
        if not self._trusted:
            with self.watching([]):
                self._vet_scheduler()
            self._vet(list(workers), "The worker {}")
        threading.Thread(target=self._watch, name="nestmix-watch", daemon=True).start()
        return list(workers.values())

    def close(self) -> None:
        self._closed.set()
        self._demand = None

    def look(self) -> None:
        with self._translating():
            # `Client.scheduler_info` would give the last answer again, if the scheduler is gone.
            scheduler: Any = self._client.scheduler
            if self._client.status != "running" or scheduler is None:
                raise ClosedClientError
            try:
                self._workers = workers = dict(self._client.sync(scheduler.identity, n_workers=-1)["workers"])
            except (OSError, RuntimeError) as error:
                raise ClosedClientError from error
        now, known = time.monotonic(), self._pauses
        self._last_seen = now if workers else self._last_seen
        states = {
            address: (own["metrics"].get("spilled_bytes"), own["metrics"].get("managed_bytes"))
            for address, own in workers.items()
            if own["status"] == "paused" and not _busy(own)
        }
        self._pauses = {
            address: known[address] if address in known and known[address][0] == state else (state, now)
            for address, state in states.items()
        }

    def threads(self) -> dict[str, int]:
        """Of the workers that may be given tasks. One that has not been seen before is checked first."""
        workers = self._present()
        if not self._trusted and (new := [address for address in workers if address not in self._vetted]):
            self._vet(new, "The worker {} that joined late")
        running = {address: own for address, own in workers.items() if own["status"] == "running"} or workers
        return {address: own["nthreads"] for address, own in running.items()}

    @contextlib.contextmanager
    def watching(self, futures: list[distributed.Future[Any]]) -> Iterator[None]:
        """The futures are cancelled if the cluster cannot compute them."""
        self._awaited, self._countdown = futures, pass_over(len(futures))
        try:
            with self._translating():
                yield
        finally:
            self._verdict, self._awaited = None, []

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except NestmixError:
            raise
        except distributed.KilledWorker:
            raise ExecutionError(
                "Several workers in a row died on the same task, most often for want of memory or of disk. "
                "Give each worker more memory, or raise --shards. If workers joined late, check that they have nestmix."
            ) from None
        except (CancelledError, CommClosedError, ClosedClientError, ConnectionError):
            raise ExecutionError(
                self._verdict or "The connection to the scheduler was lost. Run the same command again to resume."
            ) from None
        except Exception as error:
            if (missing := _missing_module(error)) is None:
                raise
            raise ExecutionError(f"A worker cannot load a task: {missing}. {SAME_EVERYWHERE}") from None

    def _present(self) -> dict[str, Worker]:
        reminded = time.monotonic()
        while not (workers := self._workers):
            if self._demand is None:
                # An adaptive cluster starts a worker only for a task, and keeps the last one while it holds a result.
                with self._translating():
                    self._demand = self._client.submit(abs, 0, pure=False)
            time.sleep(0.1)
            self.look()
            if trouble := self._trouble():
                self._demand = None
                raise ExecutionError(trouble)
            if not self._workers and (now := time.monotonic()) >= reminded:
                log.info("Waiting for a worker")
                reminded = now + _SECONDS_BETWEEN_REMINDERS
        return workers

    def _vet_scheduler(self) -> None:
        """It unpacks every graph, so it needs all that a worker does."""
        scheduler: Any = self._client.scheduler
        check_libraries("The scheduler", self._client.sync(scheduler.versions, packages=PACKAGES))
        try:
            found = self._client.run_on_scheduler(release)
        except (ImportError, AttributeError) as error:
            found = error
        check_release("The scheduler", found, release())

    def _vet(self, addresses: list[str], who: str) -> None:
        """Dask's own question for the versions carries no code, and `release` goes by its name alone."""
        scheduler: Any = self._client.scheduler
        with self.watching([]):
            question = {"op": "versions", "packages": PACKAGES}
            answers = self._client.sync(scheduler.broadcast, msg=question, workers=addresses, on_error="ignore")
            for address, versions in answers.items():
                check_libraries(who.format(address), versions)
            for address, found in self._client.run(release, workers=list(answers), on_error="return").items():
                if not isinstance(found, OSError):
                    check_release(who.format(address), found, release())
        self._vetted.update(addresses)

    def _watch(self) -> None:
        earlier = self._awaited
        while not self._closed.wait(_SECONDS_BETWEEN_LOOKS):
            with contextlib.suppress(Exception):  # a lost scheduler shows in the futures themselves
                self.look()
                if (awaited := self._awaited) and (trouble := self._trouble()):
                    self._verdict = trouble
                    self._client.cancel(awaited)
                elif awaited and awaited is earlier and self._workers and not any(map(_busy, self._workers.values())):
                    self._client.run_on_scheduler(_wake_stranded_tasks)
                if len(earlier := awaited) > 1:
                    self._countdown.reach(sum(future.status == "finished" for future in awaited))

    def _trouble(self) -> str | None:
        workers, now = self._workers, time.monotonic()
        if not workers and now > self._last_seen + self._patience:
            return (
                f"The cluster has had no worker for {self._patience:g} seconds. Start workers and look at their logs, "
                "or allow longer with --wait."
            )
        if not workers:
            return self._obituary() if self._obituary else None
        longest = min(_LONGEST_PAUSE, self._patience)
        stuck = {address for address, (_, since) in self._pauses.items() if now > since + longest} & workers.keys()
        for address in sorted(stuck):
            metrics, limit = workers[address]["metrics"], workers[address]["memory_limit"] or 0
            if len(stuck) == len(workers) or any(map(metrics.get("task_counts", {}).get, _WAITING)):
                return (
                    f"The worker {address} has paused for want of memory: it holds {metrics['memory'] / 1e6:,.0f} MB "
                    f"of its {limit / 1e6:,.0f} MB, and has nothing more to spill. Start the workers with a higher "
                    "--memory-limit. One that has yet to compile the kernels holds about 350 MB without any data."
                )
        return None


def _busy(worker: Worker) -> bool:
    return any(map(worker["metrics"].get("task_counts", {}).get, ("executing", "long-running")))


def _wake_stranded_tasks(dask_scheduler: distributed.Scheduler) -> None:
    """A task that found no worker at all is offered only to the one that it prefers, even if that is gone for good."""
    stranded = [task.key for task in dask_scheduler.unrunnable if task.loose_restrictions]
    dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), f"nestmix-{time.time()}")


def _missing_module(error: BaseException | None) -> ImportError | None:
    while error is not None and not isinstance(error, ImportError):
        error = error.__cause__
    return error
