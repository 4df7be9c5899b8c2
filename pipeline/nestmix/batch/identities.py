"""Random draws that depend on the seed, the replicate and a key alone: never on row order, shards or workers."""

import numpy as np

from nestmix.arrays import Floats, Hashes
from nestmix.data.hashing import hash_rows, mix, uniform
from nestmix.data.reading import ROW
from nestmix.data.shards import Shard


def draws(keys: Hashes, *stream: int) -> Floats:
    """A uniform draw for each key, independent between streams."""
    salt = np.zeros(1, np.uint64)
    for part in stream:
        salt = mix(salt ^ np.uint64(part))
    return uniform(mix(mix(keys) ^ salt))


def row_identities(shard: Shard) -> Hashes:
    """A hash of each row's content. Rows that are alike, and so interchangeable, are numbered off."""
    hashes = hash_rows(shard.table, sorted(name for name in shard.table.schema.names if name != ROW))
    order = np.argsort(hashes)
    ordered = hashes[order]
    hashes[order] = mix(ordered + (np.arange(len(order)) - np.searchsorted(ordered, ordered)).view(np.uint64))
    return hashes
