"""The executor for `distributed`. Parts are futures of tasks that read storage, so a lost worker's are rebuilt."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import distributed
from dask.sizeof import sizeof
from dask.task_spec import Task, TaskRef
from threadpoolctl import threadpool_limits

from nestmix.execution.executor import Executor, Piece, T
from nestmix.execution.graphs import Graph, Key, add_tree, map_graph, unique_name
from nestmix.execution.parts import Call, Part, Parts, identity, size_of

_FAN_OUT = 32


@dataclass(frozen=True)
class _Sized:
    """A kept value, wrapped so that Dask knows its true size."""

    value: Any


sizeof.register(_Sized)(size_of)


class ClusterExecutor(Executor):
    def __init__(self, client: distributed.Client, memory: int) -> None:
        self._client = client
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        self.threads = max(sum(worker["nthreads"] for worker in workers), 1)
        self.memory = min([memory, *(worker["memory_limit"] or memory for worker in workers)])
        self.task_memory = self.memory // (4 * max([1, *(worker["nthreads"] for worker in workers)]))

    def map(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> list[T]:
        return list(self._client.get(*map_graph(_run, Call(function, arguments), parts)))

    def persist(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Parts[T]:
        return self._hold(*map_graph(_run_and_keep, Call(function, arguments), parts))

    def reduce(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> T:
        graph, keys = map_graph(_run, Call(function, arguments), parts)
        result: T = self._client.get(graph, [add_tree(graph, keys)])[0]
        return result

    def shuffle(
        self, split: Callable[..., Sequence[Piece]], parts: Parts[Any], count: int, *arguments: Any
    ) -> Parts[list[Piece]]:
        graph, keys = map_graph(_split, Call(split, arguments), parts)
        roots = _route(graph, keys, range(count), unique_name("shuffle"))
        for root in roots:
            graph[(*root, "kept")] = Task((*root, "kept"), _only_destination, TaskRef(root))
        return self._hold(graph, [(*root, "kept") for root in roots])

    def _hold(self, graph: Graph, keys: list[Key]) -> Parts[Any]:
        futures = self._client.get(graph, keys, sync=False)
        for future in distributed.as_completed(futures, loop=self._client.loop):
            if future.status != "finished" and future.status != "lost":
                future.result()
        return tuple(Part(identity, (future,)) for future in futures)


def _route(graph: Graph, sources: list[Key], destinations: range, name: str) -> list[Key]:
    """Deal bundles out in stages of at most _FAN_OUT ways, so that tasks grow as n log n and not as n²."""
    ways = min(len(destinations), _FAN_OUT)
    width = math.ceil(len(destinations) / ways)
    roots = []
    for start in range(0, len(destinations), width):
        share = destinations[start : start + width]
        label = (share.start, share.stop)
        picked: list[Key] = [(f"pick-{name}", *label, index) for index in range(len(sources))]
        for key, source in zip(picked, sources, strict=True):
            graph[key] = Task(key, _pick, TaskRef(source), share)
        batch = len(picked) if len(share) == 1 else ways
        merged: list[Key] = [(f"merge-{name}", *label, first) for first in range(0, len(picked), batch)]
        for key, first in zip(merged, range(0, len(picked), batch), strict=True):
            graph[key] = Task(key, _merge, *map(TaskRef, picked[first : first + batch]))
        roots += merged if len(share) == 1 else _route(graph, merged, share, name)
    return roots


@cache
def _hold_blas_to_one_thread() -> None:
    threadpool_limits(1, "blas")


def _run(call: Call, recipe: Callable[..., Any], *inputs: _Sized) -> Any:
    _hold_blas_to_one_thread()
    return call(recipe(*(kept.value for kept in inputs)))


def _run_and_keep(*task: Any) -> _Sized:
    return _Sized(_run(*task))


def _split(*task: Any) -> _Sized:
    """A bundle: for each destination, the list of its pieces."""
    return _Sized({destination: [piece] for destination, piece in enumerate(_run(*task))})


def _pick(bundle: _Sized, share: range) -> _Sized:
    return _Sized({destination: bundle.value[destination] for destination in share})


def _merge(*bundles: _Sized) -> _Sized:
    return _Sized({key: [piece for bundle in bundles for piece in bundle.value[key]] for key in bundles[0].value})


def _only_destination(bundle: _Sized) -> _Sized:
    return _Sized(*bundle.value.values())
