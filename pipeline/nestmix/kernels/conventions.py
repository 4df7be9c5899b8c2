"""What the kernels, their loader and the compiler agree on."""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
Kinds = tuple[str, ...]
"""For each argument: `int`, `float`, `pointer` (to doubles), or an array's type and dimensions, such as `float64:2`."""

HELPERS: set[Callable[..., Any]] = set()
ROUTINES: set[Callable[..., Any]] = set()
ENTRY = "nestmix_entry"


def inlined(function: Function) -> Function:
    """Mark a helper for kernels, whose arithmetic is done in the order written."""
    HELPERS.add(function)
    return function


def routine(function: Function) -> Function:
    """Mark a helper with long loops. Its sums may be reordered, as a kernel's, and it need not be inlined."""
    ROUTINES.add(function)
    return inlined(function)


def call_address(address: int, count: int, flag: int, buffer: Any) -> None:
    """Inside a kernel: call a function of the kinds (int, int, pointer), without being compiled for it."""
    raise TypeError("Only a kernel can call an address.")
