"""A second Python process that takes whole tasks, so that the interpreter's lock does not idle a core.

It is a plain child that speaks pickle over its standard input and output: no fork, no port, and the user's script is
not imported again. It ends when its input does, so it cannot outlive its parent.
"""

import contextlib
import importlib
import os
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any

from nestmix import progress
from nestmix.errors import ExecutionError
from nestmix.execution import startup
from nestmix.execution.messages import Frames, packed, receive, send, unpacked

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"), "1")
_PIPE_BYTES = 2**20
_serving = threading.Event()


class Unfit(ExecutionError):
    """This process cannot do the task, though the caller's own may."""


class SideProcess:
    """The parent's end. Whatever goes wrong with the process or the pipes is raised as `Unfit`."""

    def __init__(self, module: str) -> None:
        """Start the process, and return at once while it imports the module."""
        self.lock = threading.Lock()
        if not sys.executable or getattr(sys, "frozen", False):
            raise Unfit("There is no Python to start.")
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
                bufsize=_PIPE_BYTES,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                # A task that fails here is reported, or run again, by the parent.
                stderr=subprocess.DEVNULL,
                env=os.environ | _ONE_THREAD,
            )
        except OSError as error:
            raise Unfit(str(error)) from None
        assert self._process.stdin and self._process.stdout
        self._requests, self._answers = self._process.stdin, self._process.stdout
        _widen(self._requests)
        _widen(self._answers)
        with contextlib.suppress(OSError):
            send(self._requests, packed((module, _storage_settings())))

    def learn(self, call: Callable[[Any], Any]) -> None:
        """Send the function to run on the values that follow, and wait until the process is ready."""
        self._ask("learn", call)

    def run(self, value: Any) -> Any:
        return self._ask("run", value)

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        for stream in (self._requests, self._answers):
            with contextlib.suppress(OSError):
                stream.close()

    def _ask(self, request: str, content: Any) -> Any:
        try:
            send(self._requests, packed((request, content)))
            kind, answer = unpacked(receive(self._answers))
            while kind == "progress":
                progress.report(*answer)
                kind, answer = unpacked(receive(self._answers))
        except Exception as error:
            self.kill()
            raise Unfit(repr(error)) from None
        if kind == "error":
            raise answer
        return answer


def _widen(pipe: IO[bytes]) -> None:
    """Enlarge a pipe's buffer. Each read of the parent's waits for the interpreter's lock, so there should be few."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _storage_settings() -> dict[str, Any]:
    """fsspec's configuration, in which a program may have said where its storage is."""
    return dict(getattr(sys.modules.get("fsspec.config"), "conf", {}))


def in_side_process() -> bool:
    return _serving.is_set()


def serve() -> None:
    """The child's whole life. An error outside a task ends it, and the parent does the task."""
    _serving.set()
    answers = os.fdopen(os.dup(1), "wb", _PIPE_BYTES)
    os.dup2(2, 1)
    requests = queue.SimpleQueue[Frames]()
    threading.Thread(target=_listen, args=(os.fdopen(os.dup(0), "rb", _PIPE_BYTES), requests), daemon=True).start()
    try:
        _prepare(*unpacked(requests.get()))
        with progress.listening(lambda *counts: send(answers, packed(("progress", counts)))):
            _answer(requests, answers)
    finally:
        os._exit(1)


def _listen(stream: IO[bytes], requests: "queue.SimpleQueue[Frames]") -> None:
    try:
        while True:
            requests.put(receive(stream))
    finally:
        os._exit(0)


def _prepare(module: str, storage_settings: dict[str, Any]) -> None:
    startup.before_imports()
    startup.keep_pandas_unloaded()
    importlib.import_module(module)
    if storage_settings:
        importlib.import_module("fsspec.config").conf.update(storage_settings)


def _answer(requests: "queue.SimpleQueue[Frames]", answers: IO[bytes]) -> None:
    call: Any = None
    while True:
        request, content = unpacked(requests.get())
        if request == "learn":
            call = content
            send(answers, packed(("result", None)))
        else:
            send(answers, packed(_outcome(call, content)))
        del content


def _outcome(call: Callable[[Any], Any], value: Any) -> tuple[str, Any]:
    try:
        return "result", call(value)
    except Exception as error:
        error.add_note(f"In a side process:\n{''.join(traceback.format_tb(error.__traceback__))}")
        return "error", error
