"""Reads from the data which groupings are nested in which, without holding all the groups in one process."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nestmix.arrays import Hashes, Ints, to_numpy
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts
from nestmix.model.structure import Grouping
from nestmix.shards.hashing import hash_rows
from nestmix.shards.shuffle import split_rows
from nestmix.shards.tree import encode, first_rows


def find_nesting(
    executor: Executor, tables: Parts[pa.Table], groupings: Sequence[Grouping], buckets: int
) -> tuple[set[tuple[str, str]], dict[str, int]]:
    """The pairs (inner, outer) where each inner group lies in one outer group, and the number of groups of each."""
    counts, splits = executor.reduce(_check, executor.shuffle(_summarize, tables, buckets, groupings, buckets))
    names = [grouping.name for grouping in groupings]
    nesting = {(names[inner], names[outer]) for inner, outer in zip(*np.nonzero(splits == 0), strict=True)}
    return nesting, dict(zip(names, counts.tolist(), strict=True))


def _representatives(hashes: Sequence[Hashes], inner: int) -> tuple[Ints, Ints]:
    """A row for each group of `inner`, and for each grouping the number of rows that disagree with theirs."""
    codes, count = encode(pa.table({"hash": hashes[inner]}), ["hash"])
    rows = first_rows(codes, count)
    return rows, np.array([np.count_nonzero(outer[rows][codes] != outer) for outer in hashes])


def _summarize(table: pa.Table, groupings: Sequence[Grouping], buckets: int) -> list[tuple[list[pa.Table], Ints]]:
    """For each bucket, a table by grouping with the hashes of its groups, and the (inner, outer) disagreements."""
    hashes = [hash_rows(table, grouping.keys) for grouping in groupings]
    dealt, splits = [], []
    for inner in range(len(groupings)):
        rows, disagreements = _representatives(hashes, inner)
        summary = pa.table({str(index): values[rows] for index, values in enumerate(hashes)})
        dealt.append(split_rows(summary, (hashes[inner][rows] % np.uint64(buckets)).view(np.int64), buckets))
        splits.append(disagreements)
    return [([pieces[bucket] for pieces in dealt], np.array(splits)) for bucket in range(buckets)]


def _check(received: list[tuple[list[pa.Table], Ints]]) -> tuple[Ints, Ints]:
    """The number of groups of each grouping in one bucket, and the (inner, outer) counts of rows that break nesting."""
    splits = np.sum([disagreeing for _, disagreeing in received], axis=0)
    counts = np.zeros(len(splits), np.int64)
    for inner in range(len(splits)):
        merged = pa.concat_tables([summaries[inner] for summaries, _ in received])
        rows, disagreements = _representatives([to_numpy(column) for column in merged.columns], inner)
        counts[inner] = len(rows)
        splits[inner] += disagreements
    return counts, splits
