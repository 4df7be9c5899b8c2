"""The default executor: threads and side processes on this machine's cores, with no port opened."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from nestmix.execution.executor import Executor, Finishing, Merge, Split, T
from nestmix.execution.parts import Call, OrderedSum, Part, Parts, identity, summary_of
from nestmix.execution.resources import usable_memory
from nestmix.execution.spilling import Exchange, Scratch, Store
from nestmix.execution.task_pool import TaskPool
from nestmix.progress import pass_over

_LEAST_FOR_A_THREAD = 200_000_000
_FOR_A_SIDE_PROCESS = 150_000_000


class ThreadExecutor(Executor):
    """Tasks get half of the memory for data, kept parts a quarter, and side processes' own libraries the rest."""

    def __init__(self, cores: int, memory: int, scratch: Scratch) -> None:
        usable = usable_memory(memory)
        self.threads = max(min(cores, usable // _LEAST_FOR_A_THREAD), 1)
        self.memory = memory
        self.task_memory = usable // (2 * self.threads)
        self._store = Store(usable // 4, scratch)
        self._pool = ThreadPoolExecutor(self.threads, thread_name_prefix="nestmix")
        self._tasks = TaskPool(self.threads - 1, usable // 4 // _FOR_A_SIDE_PROCESS)

    def close(self) -> None:
        self._tasks.close()
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> list[T]:
        return self._each(lambda index: function(_value(parts[index]), *arguments), len(parts))

    def persist(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Parts[T]:
        return tuple(self._each(lambda index: self._kept(function(_value(parts[index]), *arguments)), len(parts)))

    def reduce(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> T:
        whole = OrderedSum(len(parts))
        lock = threading.Lock()

        def contribute(index: int) -> None:
            contribution = function(_value(parts[index]), *arguments)
            with lock:
                whole.add(index, contribution)

        self._each(contribute, len(parts))
        result: T = whole.value
        return result

    def shuffle(
        self, split: Split, parts: Parts[Any], count: int, *arguments: Any, merge: Merge | None = None
    ) -> Parts[Any]:
        exchange = Exchange(self._store, count)
        self._each(lambda index: exchange.put(index, split(_value(parts[index]), *arguments)), len(parts))
        if merge is None:
            return tuple(Part(identity, (_Dealt(exchange, index),)) for index in range(count))
        return tuple(self._each(lambda index: self._kept(merge(_in_order(exchange.take(index)))), count))

    def as_completed(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Finishing[T]:
        return self._tasks.as_completed(Call(function, arguments), lambda index: _value(parts[index]), len(parts))

    def expect(self, module: str, seconds: float) -> None:
        self._tasks.start(module, seconds)

    def _kept(self, value: T) -> Part[T]:
        return Part(identity, (self._store.put(value),), summary_of(value))

    def _each(self, task: Callable[[int], T], count: int) -> list[T]:
        """The results of `task(index)` for each index, in order. After an error, tasks not yet begun are dropped."""
        countdown = pass_over(count)
        results = []
        outcomes = map(task, range(count)) if count <= 1 else self._pool.map(task, range(count))
        for result in outcomes:
            results.append(result)
            countdown.advance()
        return results


@dataclass(frozen=True, eq=False)
class _Dealt:
    exchange: Exchange
    destination: int

    def load(self) -> list[Any]:
        return _in_order(self.exchange.load(self.destination))


def _in_order(pieces: dict[int, Any]) -> list[Any]:
    return [pieces[source] for source in range(len(pieces))]


def _value(part: Part[T]) -> T:
    return part.recipe(*(stored.load() for stored in part.inputs))
