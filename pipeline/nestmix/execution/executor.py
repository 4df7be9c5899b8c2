"""What every executor offers, and the simplest one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from nestmix.execution.parts import Parts, identity, local_value, spread, total

T = TypeVar("T")
Split = Callable[..., Sequence[Any]]
Finishing = Generator[tuple[int, T], None, None]
Merge = Callable[[list[Any]], Any]


class Executor(ABC):
    """Runs `function(part, *arguments)` on every part. A task may run twice, so it must give the same answer."""

    threads: int = 1
    """How many tasks run at once."""
    memory: int
    """The bytes that one process may use."""
    task_memory: int
    """The bytes that one task may use."""

    @abstractmethod
    def map(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> list[T]:
        """The results, brought back in order. For small results."""

    @abstractmethod
    def persist(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Parts[T]:
        """The results, kept where the tasks run for as long as the parts are referred to."""

    @abstractmethod
    def reduce(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> T:
        """The sum of the results, by `parts.add`, in an order that depends on the number of parts alone."""

    @abstractmethod
    def shuffle(
        self, split: Split, parts: Parts[Any], count: int, *arguments: Any, merge: Merge | None = None
    ) -> Parts[Any]:
        """`split` cuts each part into `count` pieces; the k-th result lists every part's k-th piece, in order.

        With `merge`, what it makes of each list is kept in place of the pieces, which are never held beside it.
        """

    @abstractmethod
    def as_completed(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Finishing[T]:
        """Each part's position and result, as they finish. For independent tasks that spend their time in Python.

        Whoever is free takes the next task, and few results wait to be read. Closing the iterator stops the tasks.
        """

    def expect(self, module: str, seconds: float) -> None:  # noqa: B027
        """A hint that `as_completed` will soon be given at least so many seconds of work, in this module's code."""

    def on_other_processes(self, function: Callable[..., T], *arguments: Any) -> dict[str, T]:
        """`function(*arguments)` from each worker process that is there now, by its address."""
        return {}

    @property
    def client_memory(self) -> int | None:
        """The memory bound of the process that gives the orders, if it has one."""
        return self.memory

    def keep(self, parts: Parts[T]) -> Parts[T]:
        return self.persist(identity, parts)


class InlineExecutor(Executor):
    """Runs everything in the calling thread. A task uses it to make a whole fit of small data."""

    def __init__(self, memory: int) -> None:
        self.memory = self.task_memory = memory

    def map(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> list[T]:
        return [function(local_value(part), *arguments) for part in parts]

    def persist(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Parts[T]:
        return spread(self.map(function, parts, *arguments))

    def reduce(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> T:
        return total(function(local_value(part), *arguments) for part in parts)

    def shuffle(
        self, split: Split, parts: Parts[Any], count: int, *arguments: Any, merge: Merge | None = None
    ) -> Parts[Any]:
        pieces = self.map(split, parts, *arguments)
        return spread((merge or list)([cut[index] for cut in pieces]) for index in range(count))

    def as_completed(self, function: Callable[..., T], parts: Parts[Any], *arguments: Any) -> Finishing[T]:
        for index, part in enumerate(parts):
            yield index, function(local_value(part), *arguments)
