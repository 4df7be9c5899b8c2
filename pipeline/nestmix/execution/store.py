"""Values held in memory up to a budget, and in a scratch folder beyond it."""

import contextlib
import errno
import itertools
import os
import pickle
import shutil
import tempfile
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nestmix.errors import ExecutionError
from nestmix.execution.parts import size_of


class Held:
    def __init__(self, value: Any) -> None:
        self.value = value

    def load(self) -> Any:
        return self.value


class _File:
    """A scratch file, removed when the last value in it is dropped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        weakref.finalize(self, _remove, path)


class Spilled:
    def __init__(self, file: _File, start: int, sizes: list[int]) -> None:
        self.file, self.start, self.sizes = file, start, sizes

    def load(self) -> Any:
        with self.file.path.open("rb") as stream:
            stream.seek(self.start)
            buffers = [np.empty(size, np.uint8).data for size in self.sizes]
            for buffer in buffers:
                stream.readinto(buffer)
        return pickle.loads(buffers[0], buffers=buffers[1:])


class Store:
    def __init__(self, budget: int, scratch: str | None) -> None:
        self._room = budget
        self._scratch = scratch
        self._folder: Path | None = None
        self._numbers = itertools.count()
        self._lock = threading.RLock()

    def put(self, values: Sequence[Any]) -> list[Held] | list[Spilled]:
        sizes = [size_of(value) for value in values]
        with self._lock:
            fits = sum(sizes) <= self._room
            self._room -= sum(sizes) * fits
        if not fits:
            return self._spill(values)
        held = [Held(value) for value in values]
        for item, size in zip(held, sizes, strict=True):
            weakref.finalize(item, self._release, size)
        return held

    def close(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _release(self, size: int) -> None:
        with self._lock:
            self._room += size

    def _spill(self, values: Sequence[Any]) -> list[Spilled]:
        try:
            with self._lock:
                self._folder = self._folder or Path(tempfile.mkdtemp(prefix="nestmix-", dir=self._scratch))
                file = _File(self._folder / str(next(self._numbers)))
            spilled = []
            with file.path.open("wb") as stream:
                for value in values:
                    buffers: list[pickle.PickleBuffer] = []
                    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
                    start = stream.tell()
                    sizes = [stream.write(header), *(stream.write(buffer.raw()) for buffer in buffers)]
                    spilled.append(Spilled(file, start, sizes))
        except OSError as error:
            cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror
            raise ExecutionError(
                f"Cannot write scratch files in {self._scratch or tempfile.gettempdir()}: {cause}. "
                "Name another folder with --scratch, or raise --memory."
            ) from None
        return spilled


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
