"""64-bit hashes of keys and rows. They depend on values alone, so every process and every release agrees."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Hashes, contiguous, to_numpy, widened
from nestmix.errors import DataError
from nestmix.kernels.keys import hash_text, mix_into_hashes


def mix(values: Hashes) -> Hashes:
    """SplitMix64's output function: one to one, and every input bit moves every output bit."""
    mixed = np.zeros(np.shape(values), np.uint64)
    mix_into_hashes(np.ascontiguousarray(values, np.uint64).reshape(-1), mixed.reshape(-1))
    return mixed


def uniform(hashes: Hashes) -> Floats:
    """Hashes as draws from the open interval (0, 1)."""
    return ((hashes >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52


def hash_rows(table: pa.Table, names: Sequence[str]) -> Hashes:
    hashes = np.zeros(table.num_rows, np.uint64)
    for name in names:
        first = 0
        for chunk in table[name].chunks:
            mix_into_hashes(bits_of(chunk, name), hashes[first : first + len(chunk)])
            first += len(chunk)
    return hashes


def bits_of(column: pa.Array | pa.ChunkedArray, name: str) -> Hashes:
    """A number that stands for each value, however compactly it is held; null counts as 0 or as empty text."""
    column = contiguous(column)
    if pa.types.is_dictionary(column.type):
        known = np.append(bits_of(column.dictionary, name), np.uint64(0))
        return known.take(to_numpy(column.indices.fill_null(-1) if column.null_count else column.indices))
    column = widened(column)
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_binary(kind):
        return hash_text(column.fill_null("") if column.null_count else column)
    if pa.types.is_temporal(kind):
        column = column.cast(pa.int32() if kind.bit_width == 32 else pa.int64()).cast(pa.int64())
    elif pa.types.is_boolean(kind):
        column = column.cast(pa.int64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        raise DataError(f"The column '{name}' has the type {kind}; a model needs numbers, text, dates or booleans.")
    values = to_numpy(column.fill_null(0) if column.null_count else column)
    # Adding zero turns −0.0 into 0.0.
    return (values + 0.0 if values.dtype.kind == "f" else values).view(np.uint64)
