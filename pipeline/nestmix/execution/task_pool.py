"""Hands independent tasks to the calling thread and to side processes, each taking the next when it is free."""

import contextlib
import contextvars
import queue
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from nestmix.execution.executor import Finishing
from nestmix.execution.parts import Call
from nestmix.execution.side_process import SideProcess, Unfit

SECONDS_THAT_REPAY = 0.6
"""The work that must be left for one more process to repay its imports."""
_SECONDS_BETWEEN_LOOKS = 0.05
_UNREAD_PER_LANE = 4


class TaskPool:
    """Beside the caller there are `lanes` threads. The first `processes` of them each feed a side process.

    A lane with no process, or whose process has failed, runs its tasks itself.
    """

    def __init__(self, lanes: int, processes: int) -> None:
        self.lanes, self._room = lanes, processes
        self._started: dict[int, SideProcess | None] = {}
        self._lock = threading.Lock()

    def start(self, module: str, seconds: float) -> None:
        """Start as many processes as so many seconds of work repay."""
        for lane in range(self.lanes):
            if seconds > SECONDS_THAT_REPAY * (lane + 1):
                self.process(lane, module)

    def is_free(self, lane: int) -> bool:
        """Whether using the lane costs no start of a process."""
        return lane >= self._room or lane in self._started

    def process(self, lane: int, module: str) -> SideProcess | None:
        with self._lock:
            if not self.is_free(lane):
                self._started[lane] = None
                with contextlib.suppress(Unfit):
                    self._started[lane] = SideProcess(module)
            return self._started.get(lane)

    def close(self) -> None:
        with self._lock:
            self._room = 0
            while self._started:
                if process := self._started.popitem()[1]:
                    process.close()

    def as_completed(self, call: Call, value_of: Callable[[int], Any], count: int) -> Finishing[Any]:
        round_ = _Round(self, call, value_of, count)
        try:
            yield from round_.results()
        finally:
            round_.stop()


class _Round:
    """The tasks of one call."""

    def __init__(self, pool: TaskPool, call: Call, value_of: Callable[[int], Any], count: int) -> None:
        self._pool, self._call, self._value_of, self._count = pool, call, value_of, count
        self._began = time.monotonic()
        self._taken = 0
        self._finished = 0
        self._stopped = threading.Event()
        self._changed = threading.Condition()
        self._working: dict[int, SideProcess | None] = {}
        self._unread = queue.SimpleQueue[tuple[int, Any, BaseException | None]]()

    def results(self) -> Iterator[tuple[int, Any]]:
        self._open(0)
        for _ in range(self._count):
            index = self._take() if self._unread.empty() else None
            if index is None:
                index, result, error = self._unread.get()
                if error:
                    raise error
            else:
                result = self._call(self._value_of(index))
            with self._changed:
                self._finished += 1
                self._changed.notify_all()
            yield index, result

    def stop(self) -> None:
        """Stop the tasks and wait for them, so that none writes to a folder that the caller goes on to remove."""
        with self._changed:
            self._stopped.set()
            self._changed.notify_all()
            for process in filter(None, self._working.values()):
                process.kill()
            self._changed.wait_for(lambda: not self._working)

    def _take(self) -> int | None:
        with self._changed:
            if self._stopped.is_set() or self._taken == self._count:
                return None
            self._taken += 1
            return self._taken - 1

    def _open(self, lane: int) -> None:
        if lane < min(self._pool.lanes, self._count - 1):
            work = contextvars.copy_context().run
            threading.Thread(target=work, args=(self._work, lane), name="nestmix-lane", daemon=True).start()

    def _work(self, lane: int) -> None:
        """One lane's thread: wait until the work left repays a process, open the next lane, and then take tasks."""
        while not (self._pool.is_free(lane) or self._seconds_left() > SECONDS_THAT_REPAY * (lane + 1)):
            if self._stopped.wait(_SECONDS_BETWEEN_LOOKS):
                return
        self._open(lane + 1)
        process = self._pool.process(lane, self._call.function.__module__)
        with process.lock if process else contextlib.nullcontext():
            try:
                if process and not self._stopped.is_set():
                    process.learn(self._call)
            except Unfit:
                process = None
            index = self._begin(lane, process)
            while index is not None:
                process = self._run(lane, index, process)
                index = self._begin(lane, process)

    def _seconds_left(self) -> float:
        """The estimated time of the untaken tasks. The first moments go to loading code, and do not count."""
        elapsed = time.monotonic() - self._began - 2 * _SECONDS_BETWEEN_LOOKS
        return elapsed / (self._finished + 1) * (self._count - self._taken)

    def _begin(self, lane: int, process: SideProcess | None) -> int | None:
        """Take the next task for a lane, once few enough results wait to be read. None if no task is left."""
        most = _UNREAD_PER_LANE * self._pool.lanes
        with self._changed:
            self._changed.wait_for(lambda: self._stopped.is_set() or self._unread.qsize() < most)
            index = self._take()
            if index is not None:
                self._working[lane] = process
            return index

    def _run(self, lane: int, index: int, process: SideProcess | None) -> SideProcess | None:
        """Run a task in the process, or here if that fails. Returns the process, if it can be given more."""
        result, error = None, None
        try:
            value = self._value_of(index)
            if process:
                try:
                    result = process.run(value)
                except Unfit:
                    process = None
            if not (process or self._stopped.is_set()):
                result = self._call(value)
        except BaseException as raised:
            error = raised
        with self._changed:
            del self._working[lane]
            self._unread.put((index, result, error))
            self._changed.notify_all()
        return process
