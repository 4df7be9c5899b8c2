"""Kernels: Python functions that Numba compiles once, and that later runs load as machine code.

Importing Numba and loading its own cache takes about a second, which is most of a small fit. So a kernel gets a plain
C entry, its object code is cached, and LLVM alone loads that. A kernel therefore allocates nothing and raises nothing:
it takes contiguous arrays, integers and floats, and writes to the arrays. It runs without the GIL, and is serial, since
Dask supplies the threads.

Wherever that fails, the kernel is compiled by plain Numba in each process, which is slower to start and no less right.
"""

import ctypes
import functools
import logging
import threading
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from nestmix.kernels import cache
from nestmix.kernels.conventions import ENTRY, Function, Kinds

log = logging.getLogger("nestmix")

_loaded: dict[tuple[Callable[..., None], Kinds], tuple[int, Any]] = {}
_loading = threading.Lock()


def kernel(function: Function) -> Function:
    """Make a function a kernel, which is compiled or loaded at its first call with each set of argument types.

    Its sums may be reordered, which lets loops vectorize; infinities and NaN keep their meaning.
    """
    entries: dict[tuple[Any, ...], Any] = {}

    @functools.wraps(function)
    def call(*arguments: Any) -> None:
        flat = []
        key: list[Any] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise TypeError(f"{function.__name__} needs contiguous arrays.")
                flat += [argument.ctypes.data, *argument.shape]
                key.append((argument.dtype, argument.ndim))
            else:
                flat.append(argument)
                key.append("float" if isinstance(argument, float) else "int")
        if (entry := entries.get(tuple(key))) is None:
            kinds = tuple(kind if isinstance(kind, str) else f"{kind[0].name}:{kind[1]}" for kind in key)
            types = [ctypes.c_double if isinstance(value, float) else ctypes.c_int64 for value in flat]
            entry = entries[tuple(key)] = ctypes.CFUNCTYPE(None, *types)(address_of(function, kinds, reorder=True))
        entry(*flat)

    return cast(Function, call)


def address_of(function: Callable[..., None], kinds: Kinds, reorder: bool = False) -> int:
    """The address of the function's machine code for these kinds of arguments. `reorder` lets sums be reordered."""
    with _loading:
        if (function, kinds) not in _loaded:
            _loaded[function, kinds] = _load(function, kinds, reorder)
        return _loaded[function, kinds][0]


def _load(function: Callable[..., None], kinds: Kinds, reorder: bool) -> tuple[int, Any]:
    """The entry's address, and the object that keeps its code alive."""
    try:
        return _from_object_code(function, kinds, reorder)
    except Exception as error:
        # This way leans on Numba's private options and on LLVM's loader, which may fail in any manner.
        log.debug(f"{function.__name__} is compiled by plain Numba: {error!r}")
    from nestmix.kernels.compiler import compile_entry

    compiled = compile_entry(function, kinds, reorder, standalone=False)
    return int(compiled.address), compiled


def _from_object_code(function: Callable[..., None], kinds: Kinds, reorder: bool) -> tuple[int, Any]:
    """Load the kernel from the cache, after compiling it if it is not there. Returns as `_load` does."""
    from llvmlite import binding

    machine = cache.target_machine()
    key = cache.digest(repr(kinds).encode() + cache.source_digest(function.__module__)).hex()[:16]
    name = f"{function.__module__}.{function.__name__}-{key}.o"
    if (code := cache.cached(name)) is None:
        from nestmix.kernels.compiler import compile_entry, object_code

        code = object_code(compile_entry(function, kinds, reorder, standalone=True), function, kinds, machine)
        cache.save(name, code)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = int(engine.get_function_address(ENTRY))
    if not address:
        raise LookupError("the object code has no entry")
    return address, engine
