"""A top-level group far larger than a chunk would leave one thread at work. Its loops are cut into strips instead,
which idle cores take up. Strips write to different places, so the result does not depend on who runs them."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar

import numpy as np

from nestmix.arrays import Ints

# In evaluations of a density, which is about what a chunk of ordinary groups holds.
_WORK_OF_A_STRIP = 2_000_000
ROW_WORK = 20
_threads = ContextVar("threads", default=1)


@contextlib.contextmanager
def sharing(threads: int) -> Iterator[None]:
    """Within this, loops may use so many of this machine's cores."""
    token = _threads.set(min(threads, os.cpu_count() or 1))
    try:
        yield
    finally:
        _threads.reset(token)


def in_strips(loop: Callable[[int, int], None], starts: Ints, work_by_row: int) -> None:
    """Call `loop(first, stop)` on runs of the groups that have these `starts`."""
    threads = _threads.get()
    rows = int(starts[-1])
    groups = len(starts) - 1
    count = min(rows * work_by_row // _WORK_OF_A_STRIP, 4 * threads)
    if threads == 1 or count < 2:
        loop(0, groups)
        return
    bounds = np.unique(np.searchsorted(starts, np.linspace(0, rows, count + 1))).tolist()
    pending = iter(list(itertools.pairwise(bounds)))

    def take_strips() -> None:
        for first, stop in pending:
            loop(first, stop)

    helpers = [_pool(threads - 1).submit(take_strips) for _ in range(min(threads, count) - 1)]
    take_strips()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@functools.cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="nestmix-strips")
