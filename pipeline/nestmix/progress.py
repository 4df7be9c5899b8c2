"""Progress goes to the `nestmix` logger, at level INFO."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class _Tally:
    task: int
    done: int = 0
    due: float = 0.0


_LONG_PASS, _BETWEEN_COUNTS, _SHARE_BETWEEN_COUNTS = 5.0, 1.0, 0.02
_tally = ContextVar[_Tally | None]("tally", default=None)
_thread = threading.local()
_listener = ContextVar[Callable[[int, int], None] | None]("listener", default=None)
_log = logging.getLogger("nestmix")
_log.addFilter(lambda record: hasattr(record, "of_the_batch") or not getattr(_thread, "quiet", False))


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence this thread, whose lines would interleave with those of the fits beside it."""
    before = getattr(_thread, "quiet", False)
    _thread.quiet = True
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
    """Tell the listener how many fits a task has made so far."""
    if listener := _listener.get():
        listener(task, done)


@contextlib.contextmanager
def counting(task: int) -> Iterator[None]:
    """Within this, `count_fits` adds to the task's number, and reports it."""
    token = _tally.set(_Tally(task))
    try:
        yield
    finally:
        _tally.reset(token)


def count_fits(count: int) -> None:
    """Add to the task's number of finished fits. It is cheap enough to call for each fit."""
    if tally := _tally.get():
        tally.done += count
        now = time.monotonic()
        if now >= tally.due:
            tally.due = now + _BETWEEN_COUNTS / 2
            report(tally.task, tally.done)


class FitCounter:
    """Says how many of a batch's fits are made, and how long the rest will take at that pace. Threads may share it.

    It has `each` fits for each of the subsets. Unless tasks count the `same` fits, it waits for whole subsets.
    """

    def __init__(self, subsets: int, each: int, same: bool = True) -> None:
        self._total = subsets * each
        self._fits_per_subset = each
        self._same = same
        self._finished = 0
        self._running: dict[int, int] = {}
        self._ended: set[int] = set()
        self._began = time.monotonic()
        self._due = 0.0
        self._lock = threading.Lock()
        if subsets:
            self._say()

    def hear(self, task: int, done: int) -> None:
        """Record a running task's count. One that runs twice counts once, and a report after its result is ignored."""
        with self._lock:
            if self._same and task not in self._ended:
                self._running[task] = max(done, self._running.get(task, 0))
                self._say()

    def finish(self, task: int, subsets: int) -> None:
        with self._lock:
            self._running.pop(task, None)
            self._ended.add(task)
            self._finished += subsets * self._fits_per_subset
            self._say()

    def _say(self) -> None:
        now = time.monotonic()
        done = min(self._finished + sum(self._running.values()), self._total)
        if now >= self._due or self._finished == self._total:
            # A log of hours should not have a line for each second.
            self._due = now + min(max(_BETWEEN_COUNTS, (now - self._began) * _SHARE_BETWEEN_COUNTS), 30.0)
            _log.info(_count_line("Fits", done, self._total, now - self._began), extra={"of_the_batch": True})


class Countdown:
    """Says how much of some like pieces of work is done, and how long the rest will take at that pace.

    Nothing is said before `patience` seconds have passed, nor more often than that. Threads may share it.
    """

    def __init__(self, what: str, total: int, patience: float = 0.0) -> None:
        self._what, self._total, self._patience = what, total, patience
        self._done = 0
        self._began = self._said = time.monotonic()
        self._lock = threading.Lock()
        self._quiet = getattr(_thread, "quiet", False)

    def reach(self, done: int) -> None:
        self.advance(done - self._done)

    def advance(self, count: int = 1) -> None:
        with self._lock:
            self._done += count
            now = time.monotonic()
            if self._quiet or now - self._said < self._patience:
                return
            self._said = now
            _log.info(_count_line(self._what, self._done, self._total, now - self._began))


def _count_line(what: str, done: int, total: int, elapsed: float) -> str:
    left = elapsed * (total - done) / max(done, 1)
    line = f"{what}: {done:,} of {total:,}"
    if left >= 1 and done > 0:
        line += f", about {_duration(left)} left"
    return line


def stage(name: str) -> None:
    """Log the start of a stage of the work, and remember it for `pass_over`."""
    _log.info(name)
    _thread.stage = name


def pass_over(parts: int) -> Countdown:
    """A countdown for one pass over the data in the present stage. Only a long pass is logged."""
    return Countdown(f"{getattr(_thread, 'stage', 'Working')}, parts of this pass", parts, _LONG_PASS)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6e3 else f"{seconds / 3600:.1f} h"
