"""Progress goes to the `nestmix` logger, at level INFO."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_LONG_PASS = 5.0
_thread = threading.local()
_listener = ContextVar[Callable[[int, int], None] | None]("listener", default=None)
_log = logging.getLogger("nestmix")
_log.addFilter(lambda record: not getattr(_thread, "quiet", False))


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence this thread, whose lines would interleave with those of the fits beside it."""
    before, _thread.quiet = getattr(_thread, "quiet", False), True
    try:
        yield
    finally:
        _thread.quiet = before


@contextlib.contextmanager
def listening(listener: Callable[[int, int], None]) -> Iterator[None]:
    """The listener hears what tasks `report`, on whichever thread or side process they run."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(task: int, done: int) -> None:
    """How many fits a task has made so far."""
    if listener := _listener.get():
        listener(task, done)


class Countdown:
    """Says how much of some like pieces of work is done, and how long the rest will take at that pace.

    Nothing is said before `patience` seconds have passed, nor more often than that. Threads may share it.
    """

    def __init__(self, what: str, total: int, patience: float = 0.0) -> None:
        self._what, self._total, self._patience, self._done = what, total, patience, 0
        self._began = self._said = time.monotonic()
        self._lock, self._quiet = threading.Lock(), getattr(_thread, "quiet", False)

    def reach(self, done: int) -> None:
        self.advance(done - self._done)

    def advance(self, count: int = 1) -> None:
        with self._lock:
            self._done += count
            if self._quiet or (now := time.monotonic()) - self._said < self._patience:
                return
            self._said, left = now, (now - self._began) * (self._total - self._done) / max(self._done, 1)
            estimate = f", about {_duration(left)} left" * (left >= 1 and self._done > 0)
            _log.info(f"{self._what}: {self._done:,} of {self._total:,}{estimate}")


def stage(name: str) -> None:
    _log.info(name)
    _thread.stage = name


def pass_over(parts: int) -> Countdown:
    """For one pass over the data in the present stage. Only a long pass is heard of."""
    return Countdown(f"{getattr(_thread, 'stage', 'Working')}, parts of this pass", parts, _LONG_PASS)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6e3 else f"{seconds / 3600:.1f} h"
