"""Compilation of kernels, cached in a folder that is named after the kernels' source."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, which lets loops vectorize; infinities and NaN keep their meaning.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_EXACT = {"error_model": "numpy", "fastmath": {"contract"}}
_configuring = threading.Lock()


@functools.cache
def cache_folder() -> Path | None:
    """Numba misses edits to a callee in another file, so any edit to any kernel starts a new folder."""
    package = Path(__file__).parent
    digest = hashlib.sha256()
    for path in sorted([Path(__file__), *package.glob("engines/**/*kernels.py"), *package.glob("model/families/*.py")]):
        digest.update(path.read_bytes())
    chosen = os.environ.get("NESTMIX_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "nestmix"
    for root in [Path(chosen), home] if chosen else [home]:
        folder = root / digest.hexdigest()[:16]
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@contextlib.contextmanager
def _cache() -> Iterator[bool]:
    folder = cache_folder()
    with _configuring:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
        try:
            yield folder is not None
        finally:
            numba.config.CACHE_DIR = theirs


def kernel(function: Function) -> Function:
    """A serial kernel that releases the GIL; Dask supplies the threads."""
    with _cache() as cached:
        return cast(Function, numba.njit(nogil=True, cache=cached, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper for kernels, whose arithmetic is done in the order written."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(**options, **_EXACT)(function))


def callback(function: Callable[..., None], signature: Any) -> Any:
    """A function with a C address, so that a kernel can call it without being compiled for it."""
    with _cache() as cached:
        return numba.cfunc(signature, cache=cached, **_EXACT)(function)
