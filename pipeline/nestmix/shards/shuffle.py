"""Deals rows out to buckets by the hash of their keys, so that each group is whole in one bucket."""

import heapq
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nestmix.arrays import Hashes, Ints
from nestmix.execution.executor import Executor, T
from nestmix.execution.parts import Parts, lazy, together
from nestmix.kernels.sorting import sorted_runs
from nestmix.shards.hashing import hash_rows
from nestmix.shards.tree import Keys

SLOTS = 2**14
# A piece of fewer rows costs more to handle than to copy, and a bucket of more is sorted outside the caches.
_ROWS_IN_A_PIECE, _ROWS_IN_A_BUCKET = 2**14, 2_500_000


def slots_of(hashes: Hashes) -> Ints:
    """The slot of each hash: its low bits. Slots, not single groups, are assigned to buckets."""
    return (hashes & np.uint64(SLOTS - 1)).view(np.int64)


def count_slots(table: pa.Table, keys: Keys) -> Ints:
    return np.bincount(slots_of(hash_rows(table, keys)), minlength=SLOTS)


def balance(rows_by_slot: Ints, count: int) -> Ints:
    """A bucket for each slot: the largest slots first, each into the emptiest bucket."""
    order = np.argsort(-rows_by_slot, kind="stable")
    buckets = np.zeros(SLOTS, np.int64)
    loads = [(0, bucket) for bucket in range(min(count, max(int(np.count_nonzero(rows_by_slot)), 1)))]
    for slot, rows in zip(order.tolist(), rows_by_slot[order].tolist(), strict=True):
        load, emptiest = loads[0]
        buckets[slot] = emptiest
        heapq.heapreplace(loads, (load + rows, emptiest))
    return buckets


def split_rows(table: pa.Table, buckets: Ints, count: int) -> list[pa.Table]:
    """A table for each of `count` buckets, given each row's bucket."""
    if count == 1:
        return [table]
    return sorted_runs(table, buckets, count, apart=True)


def split_evenly(table: pa.Table, count: int) -> list[pa.Table]:
    return split_rows(table, np.arange(table.num_rows) * count // max(table.num_rows, 1), count)


def split_by_keys(table: pa.Table, keys: Keys, bucket_of_slot: Ints) -> list[pa.Table]:
    count = int(bucket_of_slot.max()) + 1
    return [table] if count == 1 else split_rows(table, bucket_of_slot.take(slots_of(hash_rows(table, keys))), count)


def deal(executor: Executor, tables: Parts[pa.Table], keys: Keys, count: int) -> Parts[pa.Table]:
    """The tables' rows in `count` buckets of about as many groups each. Rows keep their order within a bucket."""
    count = min(count, SLOTS)
    return lazy(concatenate, executor.shuffle(split_by_keys, tables, count, keys, np.arange(SLOTS) % count))


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    return pa.concat_tables(tables, promote_options="permissive")


def bytes_to_sort(rows: int, columns: int) -> int:
    return rows * 8 * (3 * columns + 8)


def bucket_count(executor: Executor, rows: int, columns: int, per_thread: int = 8) -> int:
    """Enough buckets for each to fit in a task several times over, and for every thread to have up to `per_thread`.

    With one for each thread they are as few as can be.
    """
    wanted = max(
        -(-bytes_to_sort(rows, columns) // executor.task_memory),
        rows // _ROWS_IN_A_BUCKET if per_thread > 1 else 1,
        min(-(-rows // 400_000), per_thread * executor.threads),
        min(rows // 20_000, executor.threads),
        1,
    )
    return wanted if wanted < executor.threads else -(-wanted // executor.threads) * executor.threads


def in_batches(executor: Executor, tables: Parts[T], rows: int, columns: int, buckets: int) -> Parts[tuple[T, ...]]:
    """Tables joined, as far as memory allows, until what they give each of the buckets is of a useful size."""
    most = min(buckets * _ROWS_IN_A_PIECE, executor.task_memory // bytes_to_sort(1, columns))
    step = max(min(most * len(tables) // rows, len(tables) // (2 * executor.threads)), 1)
    return tuple(together(tables[first : first + step]) for first in range(0, len(tables), step))
