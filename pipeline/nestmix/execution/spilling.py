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
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from nestmix.arrays import Array
from nestmix.errors import ExecutionError
from nestmix.execution.parts import size_of

_ALIGNMENT = 64
_ADVICE = "Name another folder with --scratch, or raise --memory."
_ADVICE_ON_WORKERS = (
    "Give the workers another folder: with --local-directory if you started them, or else with --scratch. "
    "Or raise --memory, and the --memory-limit of workers that you started."
)


class Held:
    def __init__(self, value: Any) -> None:
        self._value = value

    def load(self) -> Any:
        return self._value


class Spilled:
    """A value in a file, which goes when this does."""

    def __init__(self, path: Path, size: int) -> None:
        self._path, self._size = path, size
        weakref.finalize(self, _remove, path)

    def load(self) -> Any:
        return _value_in(_read(self._path, self._size))


class Scratch:
    """A folder of this run's own, made when first needed."""

    def __init__(self, parent: str | None, on_worker: bool = False) -> None:
        self._advice = _ADVICE_ON_WORKERS if on_worker else _ADVICE
        self._closed = False
        self._parent = parent and os.path.abspath(os.path.expanduser(parent))
        self._folder: Path | None = None
        self._lock = threading.Lock()
        if parent and not on_worker:
            self.folder()

    def folder(self) -> Path:
        with self._lock, self.writing():
            if self._closed:
                raise ExecutionError("The scratch files were removed, since the run is over.")
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="nestmix-", dir=self._parent))
            return self._folder

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error.strerror
            raise ExecutionError(
                f"Cannot write scratch files in {self._parent or 'the temporary folder'}: {cause}. {self._advice}"
            ) from None

    def close(self) -> None:
        with self._lock:
            self._closed = True
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


class Store:
    """Holds values in memory up to `budget` bytes, and spills the rest to the scratch folder."""

    def __init__(self, budget: int, scratch: Scratch) -> None:
        self._budget, self.scratch = budget, scratch
        self.reserved = 0
        self._numbers = itertools.count()
        self._lock = threading.RLock()

    def put(self, value: Any) -> Held | Spilled:
        held = Held(value)
        if self.reserve(size_of(value), held):
            return held
        path = self.new_path()
        with self.scratch.writing(), path.open("wb") as stream:
            return Spilled(path, _write(value, stream))

    def reserve(self, size: int, owner: object) -> bool:
        """Whether there is room. If so, it is taken for as long as the owner lives."""
        with self._lock:
            if self.reserved + size > self._budget:
                return False
            self.reserved += size
        weakref.finalize(owner, self._release, size)
        return True

    def new_path(self) -> Path:
        return self.scratch.folder() / str(next(self._numbers))

    def _release(self, size: int) -> None:
        with self._lock:
            self.reserved -= size


class _Bin:
    """One destination's pieces by their source: `held` in memory, or `filed` at a start and stop in one file."""

    def __init__(self) -> None:
        self.held: dict[int, Held] = {}
        self.filed: dict[int, tuple[int, int]] = {}
        self.path: Path | None = None
        self.size = 0
        self.lock = threading.Lock()

    def file(self, source: int, piece: Any, store: Store) -> None:
        with self.lock, store.scratch.writing():
            if self.path is None:
                self.path = store.new_path()
                weakref.finalize(self, _remove, self.path)
            with self.path.open("ab") as stream:
                start = stream.tell()
                self.size = _write(piece, stream)
            self.filed[source] = start, self.size

    def load(self) -> dict[int, Any]:
        with self.lock:
            content = _read(self.path, self.size) if self.path else np.zeros(0, np.uint8)
            filed = {source: _value_in(content[start:stop]) for source, (start, stop) in self.filed.items()}
            return filed | {source: held.load() for source, held in self.held.items()}

    def discard(self) -> None:
        with self.lock:
            if self.path:
                _remove(self.path)
            self.held = {}
            self.filed = {}
            self.path = None
            self.size = 0


class Exchange:
    """The pieces that one process has cut in a shuffle.

    Those that spill go to a file for each destination, which is read in one go, and removed as soon as it is taken.
    """

    def __init__(self, store: Store, count: int) -> None:
        self.store = store
        self._bins = [_Bin() for _ in range(count)]

    def put(self, source: int, pieces: Sequence[Any]) -> None:
        for bin_, piece in zip(self._bins, pieces, strict=True):
            held = Held(piece)
            if self.store.reserve(size_of(piece), held):
                bin_.held[source] = held
            else:
                bin_.file(source, piece, self.store)

    def load(self, destination: int) -> dict[int, Any]:
        """The pieces by their source."""
        return self._bins[destination].load()

    def take(self, destination: int) -> dict[int, Any]:
        """The pieces by their source, which are then no longer held."""
        taken = self._bins[destination]
        self._bins[destination] = _Bin()
        return taken.load()

    def discard(self) -> None:
        """Free all the pieces now. The traceback of a failed task can keep this object alive for long."""
        for bin_ in self._bins:
            bin_.discard()


def _write(value: Any, stream: BinaryIO) -> int:
    """Write the value's pickled buffers, their sizes, and the number of those. Returns the position reached."""
    buffers: list[pickle.PickleBuffer] = []
    header = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    sizes = []
    for content in (memoryview(header), *(buffer.raw() for buffer in buffers)):
        sizes.append(stream.write(content))
        stream.write(bytes(-sizes[-1] % _ALIGNMENT))
    stream.write(bytes(-8 * (len(sizes) + 1) % _ALIGNMENT) + np.array([*sizes, len(sizes)], np.int64).tobytes())
    return stream.tell()


def _read(path: Path, size: int) -> Array:
    try:
        content = np.fromfile(path, np.uint8, size)
    except OSError as error:
        raise ExecutionError(f"Cannot read the scratch file {path}: {error.strerror}.") from None
    if len(content) < size:
        raise ExecutionError(f"The scratch file {path} was cut short. Check its disk, or use another folder.")
    return content


def _value_in(content: Array) -> Any:
    """The value whose bytes `_write` wrote. Its arrays share the memory of `content`."""
    words = content.view(np.int64)
    buffers = []
    position = 0
    for size in words[-1 - words[-1] : -1].tolist():
        buffers.append(content[position : position + size].data)
        position += size + -size % _ALIGNMENT
    return pickle.loads(buffers[0], buffers=buffers[1:])


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
