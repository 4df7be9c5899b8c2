"""Array types, and passage between NumPy and Arrow."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Hashes = NDArray[np.uint64]
Positions = NDArray[np.uint64]
Mask = NDArray[np.bool_]
Array = NDArray[Any]


def contiguous(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One Arrow array, copied only if the column is in several chunks."""
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def to_numpy(column: pa.Array | pa.ChunkedArray) -> Array:
    values: Array = contiguous(column).to_numpy(zero_copy_only=False)
    return values


def to_floats(column: pa.Array | pa.ChunkedArray) -> Floats:
    """A numeric or boolean column as doubles, with NaN for null."""
    return to_numpy(column if column.type == pa.float64() else column.cast(pa.float64(), safe=False))


def widened(column: pa.Array | pa.ChunkedArray) -> Any:
    """A column that may be held compactly, in its working type: text for codes, and 64 bits for a number."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return column.cast(kind.value_type)
    if pa.types.is_integer(kind) and kind.bit_width < 64:
        return column.cast(pa.int64())
    return column.cast(pa.float64()) if pa.types.is_float32(kind) else column


def is_numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind))


def sum_by(codes: Array, values: Array, count: int = 0) -> Floats:
    """The sum of the values for each code from 0 to at least `count` − 1."""
    return np.asarray(np.bincount(codes, values, count), np.float64)


def upper_factor(matrix: Floats) -> Floats:
    """R of a QR factorization."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def symmetric_root(gram: Floats) -> Floats:
    """The symmetric R with R·R = `gram`. Unlike eigenvectors, it leaves LAPACK no sign or rotation to choose."""
    values, vectors = np.linalg.eigh(gram)
    rounding = 1e-15 * values.max(axis=-1, keepdims=True, initial=0.0)
    roots = np.sqrt(np.where(values > rounding, values, 0.0))
    return np.asarray(vectors * roots[..., None, :] @ vectors.mT)


def covariance_root(covariance: Floats) -> Floats:
    """Rows R with R′R = `covariance`, as unique as `symmetric_root`, and accurate whatever the variables' units."""
    errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))[..., None, :]
    scales = np.where(errors > 0, errors, 1.0)
    return np.asarray(symmetric_root(covariance / scales / scales.mT) * errors)


def offsets_of(sizes: Array) -> Ints:
    """Where each segment starts, followed by the total."""
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def nearly_whole(values: Floats) -> Floats:
    """The values, rounded where they miss a whole number by no more than single precision would."""
    whole = np.rint(values)
    if (whole == values).all():
        return values
    return np.where(np.abs(values - whole) <= np.clip(1e-6 * np.abs(whole), 1e-9, 1e-2), whole, values) + 0.0
