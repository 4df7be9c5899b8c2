"""The executor for `distributed`. Parts are futures of tasks that read storage, so a lost worker's are rebuilt."""

import contextlib
import contextvars
import itertools
import time
import uuid
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import distributed
from dask.base import annotate
from dask.task_spec import DataNode, Task, TaskRef

from nestmix.errors import SpecError
from nestmix.execution import worker_tasks
from nestmix.execution.executor import Executor, Finishing, Merge, Split, T
from nestmix.execution.parts import FAN_IN, Call, OrderedSum, Part, Parts, identity, size_of
from nestmix.execution.placement import batches, place
from nestmix.execution.resources import available_memory, usable_memory
from nestmix.execution.supervision import Obituary, Supervisor
from nestmix.execution.versions import release
from nestmix.execution.worker_shuffle import Collect, Directory, PiecesLost, Shuffle
from nestmix.progress import quiet, report

_KEPT = "nestmix-kept"
# Arguments travel with each task, which saves a step, unless that makes more bytes than this.
_MOST_REPEATED = 2**21
_ATTEMPTS = 5


@dataclass(frozen=True, eq=False)
class _Held:
    future: distributed.Future[Any]
    worker: str
    size: int


class _Graph:
    """Tasks, and the worker that each is meant for."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self.workers: dict[Any, list[str]] = defaultdict(list)
        # Keys are never reused, so a cluster cannot answer from an earlier run whose files have since changed.
        self.token = uuid.uuid4().hex

    def add(self, name: str, worker: str | None, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        return self.add_as((f"{name.strip('_')}-{self.token}", len(self.tasks)), worker, function, *arguments)

    def add_as(self, key: Any, worker: str | None, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        self.tasks[key] = Task(key, function, *arguments)
        self.workers[key] = [worker] if worker else []
        return TaskRef(key)

    def shared(self, value: Any, users: int) -> Any:
        """The value itself, or a reference to one copy of it if sending it with each of its `users` is too costly."""
        if users == 1 or size_of(value) * users <= _MOST_REPEATED:
            return value
        key = (f"arguments-{self.token}", len(self.tasks))
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)


class ClusterExecutor(Executor):
    """Runs tasks on a Dask cluster.

    It plans for `expected_threads`, even if some are yet to come. With `same_install`, no worker has other code.
    """

    def __init__(
        self,
        client: distributed.Client,
        memory: int | None,
        patience: float,
        expected_threads: int = 1,
        same_install: bool = False,
        obituary: Obituary | None = None,
    ) -> None:
        if not isinstance(client, distributed.Client) or client.asynchronous:
            raise SpecError(f"'client' must be a synchronous distributed.Client, not {type(client).__name__}.")
        self._client = client
        self._supervisor = Supervisor(client, patience, same_install, obituary)
        self._release = None if same_install else release()
        self._bound = memory
        workers = self._supervisor.start()
        with self._supervisor.watching([]):
            client.run_on_scheduler(_leave_in_place, _KEPT)
        limits = [limit for limit in (memory, *(worker["memory_limit"] for worker in workers)) if limit]
        self.threads = max(sum(worker["nthreads"] for worker in workers), expected_threads)
        self.memory = min(limits or [available_memory()])
        self.task_memory = usable_memory(self.memory) // (3 * max(worker["nthreads"] for worker in workers))

    @property
    def client_memory(self) -> int | None:
        return self._bound

    def close(self) -> None:
        self._supervisor.close()

    def map(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> list[T]:
        def build(graph: _Graph, threads: dict[str, int]) -> list[TaskRef]:
            order = graph.shared(self._order(function, arguments), len(parts))
            return [
                graph.add(_name(function), worker, worker_tasks.run, order, part.recipe, *_futures(part))
                for part, worker in zip(parts, _place(parts, threads), strict=True)
            ]

        return self._compute(build, parts)[0]

    def persist(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Parts[T]:
        def build(graph: _Graph, threads: dict[str, int]) -> list[TaskRef]:
            order = graph.shared(self._order(function, arguments), len(parts))
            jobs = [(part.recipe, *_futures(part)) for part in parts]
            return self._keeping(graph, order, jobs, _place(parts, threads), threads)

        return self._keep(build, parts, len(parts))

    def reduce(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> T:
        """A task takes all the parts of one thread, so a round costs the scheduler the same whatever their number."""

        def build(graph: _Graph, threads: dict[str, int]) -> list[TaskRef]:
            # Parts that are read from storage go a few to a task, so that an idle worker can take some over.
            sizes = [sum(held.size for held in part.inputs) or self.task_memory // 32 for part in parts]
            runs = batches(_place(parts, threads), sizes, threads, self.task_memory // 2)
            sums = []
            order = graph.shared(self._order(function, arguments), len(runs))
            for worker, run in runs:
                members = [(index, parts[index].recipe, len(parts[index].inputs)) for index in run]
                inputs = [future for index in run for future in _futures(parts[index])]
                sums.append(
                    graph.add(_name(function), worker, worker_tasks.add_up, order, len(parts), members, *inputs)
                )
            while len(sums) > FAN_IN:
                branches = [sums[first : first + FAN_IN] for first in range(0, len(sums), FAN_IN)]
                sums = [graph.add("add", None, OrderedSum.joined, *branch) for branch in branches]
            return sums

        result: T = OrderedSum.joined(OrderedSum(len(parts)), *self._compute(build, parts)[0]).value
        return result

    def shuffle(
        self, split: Split, parts: Parts[Any], count: int, *arguments: Any, merge: Merge | None = None
    ) -> Parts[Any]:
        def build(graph: _Graph, threads: dict[str, int]) -> list[TaskRef]:
            shuffle = Shuffle(f"barrier-{graph.token}", count, self._bound)
            order = graph.shared(self._order(split, arguments), len(parts))
            holders = [
                graph.add(_name(split), worker, worker_tasks.cut, order, shuffle, source, part.recipe, *_futures(part))
                for source, (part, worker) in enumerate(zip(parts, _place(parts, threads), strict=True))
            ]
            directory = graph.add_as(shuffle.barrier, None, _directory, *holders)
            jobs = [(Collect(shuffle.barrier, destination), directory) for destination in range(count)]
            return self._keeping(
                graph, self._order(merge or identity, ()), jobs, place([None] * count, threads), threads
            )

        return self._keep(build, parts, count)

    def as_completed(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Finishing[T]:
        topic = f"nestmix-{uuid.uuid4().hex}"
        context = contextvars.copy_context()
        order = self._order(worker_tasks.reporting, (Call(function, arguments), topic))
        waiting = iter(enumerate(parts))
        with self._supervisor.watching([]):
            self._client.subscribe_topic(topic, lambda event: context.run(report, *event[1]))
        running: dict[distributed.Future[Any], int] = {}
        try:
            while True:
                # Two tasks for each thread, so that none waits for this process.
                room = 2 * sum(self._supervisor.threads().values()) - len(running)
                graph = _Graph()
                chosen = dict(itertools.islice(waiting, max(room, 0)))
                tasks = [
                    graph.add(_name(function), None, worker_tasks.run, order, part.recipe, *_futures(part))
                    for part in chosen.values()
                ]
                running.update(zip(self._submit(graph, tasks), chosen, strict=True))
                if not running:
                    return
                with quiet(), self._client.as_current(), self._supervisor.watching(list(running)):
                    finished = distributed.wait(list(running), return_when="FIRST_COMPLETED").done
                for future in finished:
                    index = running.pop(future)
                    try:
                        with self._supervisor.watching([future]):
                            result = future.result()
                    except PiecesLost:
                        (result,) = self.map(function, parts[index : index + 1], *arguments)
                    yield index, result
        finally:
            for future in running:
                future.release()
            with contextlib.suppress(Exception):  # a lost scheduler has been reported
                self._client.unsubscribe_topic(topic)

    def on_other_processes(self, function: Callable[..., T], *arguments: Any) -> dict[str, T]:
        workers = list(self._supervisor.threads())
        with self._supervisor.watching([]):
            return dict(self._client.run(function, *arguments, workers=workers, on_error="ignore"))

    def _order(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> worker_tasks.Order:
        return worker_tasks.Order(Call(function, arguments), self._release)

    def _keeping(
        self, graph: _Graph, order: Any, jobs: list[tuple[Any, ...]], workers: list[str], threads: dict[str, int]
    ) -> list[TaskRef]:
        """The tasks that make each part, and then those that describe them. Workers yet to come may steal some."""
        name = _KEPT if sum(threads.values()) >= self.threads else "keep"
        kept = [
            graph.add(name, worker, worker_tasks.keep, order, *job) for job, worker in zip(jobs, workers, strict=True)
        ]
        return kept + [graph.add(f"{_KEPT}-size", None, worker_tasks.describe, task) for task in kept]

    def _keep(self, build: "_Build", parts: Parts[Any], count: int) -> Parts[Any]:
        self._supervisor.look()
        descriptions, futures = self._compute(build, parts, count)
        return tuple(
            Part(identity, (_Held(future, worker, size),), summary)
            for future, (worker, size, summary) in zip(futures, descriptions, strict=True)
        )

    def _compute(
        self, build: "_Build", parts: Parts[Any], left: int = 0
    ) -> tuple[list[Any], list[distributed.Future[Any]]]:
        """Build and run a graph, and try again if a shuffle's pieces are lost.

        The first `left` outputs stay on the workers. Returns the results of the rest, and the futures of those.
        """
        attempt = 1
        while True:
            graph = _Graph()
            outputs = build(graph, self._supervisor.threads())
            futures = self._submit(graph, outputs)
            with self._supervisor.watching(futures):
                try:
                    return list(self._client.gather(futures[left:])), futures[:left]
                except PiecesLost:
                    if attempt == _ATTEMPTS:
                        raise
                self._client.cancel(futures)
                time.sleep(attempt)
                self._revive([future.key for part in parts for future in _futures(part)])
            attempt += 1

    def _submit(self, graph: _Graph, outputs: list[TaskRef]) -> list[distributed.Future[Any]]:
        # Any worker may stand in for one that is gone.
        with self._supervisor.watching([]), annotate(workers=graph.workers.__getitem__, allow_other_workers=True):
            return (
                list(self._client.get(graph.tasks, [output.key for output in outputs], sync=False)) if outputs else []
            )

    def _revive(self, keys: list[Any]) -> None:
        """Retry the parts that were being rebuilt when pieces were lost. `Client.retry` fails on their inputs."""
        scheduler: Any = self._client.scheduler
        states = self._client.sync(scheduler.get_task_status, keys=keys)
        self._client.sync(scheduler.retry, keys=[key for key, state in states.items() if state == "erred"])


_Build = Callable[[_Graph, dict[str, int]], list[TaskRef]]


def _place(parts: Parts[Any], threads: dict[str, int]) -> list[str]:
    """A worker for each part, by preference the one that holds its largest input."""
    return place(
        [max(part.inputs, key=lambda held: held.size).worker if part.inputs else None for part in parts], threads
    )


def _futures(part: Part[Any]) -> list[distributed.Future[Any]]:
    return [held.future for held in part.inputs]


def _name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", "task")


def _directory(*holders: str) -> worker_tasks.Sized:
    return worker_tasks.Sized(Directory.of(*holders))


def _leave_in_place(name: str) -> None:
    """Forbid work stealing of the tasks that make parts. The thief would hold more than its share from then on."""
    from distributed import stealing

    getattr(stealing, "fast_tasks", set[str]()).update({name, f"{name}-size"})
