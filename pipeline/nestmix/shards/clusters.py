"""Clusters and strata of a sampling design, as hashes for each top-level group."""

import numpy as np

from nestmix.arrays import Hashes
from nestmix.errors import DataError
from nestmix.model.structure import Level
from nestmix.shards.hashing import hash_rows
from nestmix.shards.sharding import Shard


def hash_of_groups(shard: Shard, top: Level, column: str | None, role: str) -> Hashes:
    """The hash of a column's value in each top-level group; zeros if there is no column."""
    first = shard.tree.starts[0][:-1]
    if column is None:
        return np.zeros(len(first), np.uint64)
    hashes = hash_rows(shard.table, [column])
    differing = np.flatnonzero(hashes != np.repeat(hashes[first], shard.tree.sizes(0)))
    if len(differing):
        keys = shard.table.select(top.keys).slice(differing[0], 1).to_pylist()[0]
        raise DataError(
            f"The {role} '{column}' splits a group of '{top.name}' ({keys}). The rows of a top-level group are not "
            f"independent, so each group must lie within one {role}."
        )
    return hashes[first]
