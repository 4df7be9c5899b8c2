"""Sums and products between rows and the groups that hold them. Group g has the rows starts[g] to starts[g + 1].

Row arrays are (columns, rows), and group arrays have the groups last.
"""

from functools import partial

import numpy as np

from nestmix.arrays import Floats, Ints, Positions
from nestmix.kernels.loader import kernel
from nestmix.kernels.strips import ROW_WORK, in_strips


def spread_dot(z: Floats, vectors: Floats, starts: Ints, base: Floats) -> Floats:
    """base + z′u for each row, where z is (q, rows) and u is its group's column of `vectors` (q, groups)."""
    out = base.copy()
    in_strips(partial(_spread_dot, z, np.ascontiguousarray(vectors), starts.view(np.uint64), out), starts, ROW_WORK)
    return out


def segment_dot(z: Floats, values: Floats, starts: Ints) -> Floats:
    """Σ z·value over each group's rows: (columns, groups)."""
    z = np.ascontiguousarray(z)
    out = np.empty((len(z), len(starts) - 1))
    in_strips(partial(_segment_dot, z, values, starts.view(np.uint64), out), starts, ROW_WORK)
    return out


def segment_gram(z: Floats, values: Floats, starts: Ints) -> Floats:
    """Σ zz′·value over each group's rows: (columns, columns, groups)."""
    out = np.empty((len(z), len(z), len(starts) - 1))
    for row in range(len(z)):
        out[row, : row + 1] = out[: row + 1, row] = segment_dot(z[: row + 1], z[row] * values, starts)
    return out


def spread_quadratic(z: Floats, matrices: Floats, starts: Ints) -> Floats:
    """z′Az for each row, where z is (q, rows) and A is its group's matrix in `matrices` (q, q, groups)."""
    zeros = np.zeros(z.shape[1])
    return sum((z[row] * spread_dot(z, matrices[row], starts, zeros) for row in range(len(z))), zeros)


# Unsigned positions spare Numba its check for negative indices, which would stop these loops from vectorizing.


@kernel
def _spread_dot(z: Floats, vectors: Floats, starts: Positions, out: Floats, first: int, stop: int) -> None:
    """out[i] += z[:, i]′·vectors[:, g] for the rows i of the groups g from `first` to `stop`."""
    for group in range(np.uint64(first), np.uint64(stop)):
        for column in range(len(z)):
            value = vectors[column, group]
            for i in range(starts[group], starts[group + np.uint64(1)]):
                out[i] += z[column, i] * value


@kernel
def _segment_dot(z: Floats, values: Floats, starts: Positions, out: Floats, first: int, stop: int) -> None:
    """out[:, g] = Σ z[:, i]·values[i] over the rows i of each group g from `first` to `stop`."""
    for group in range(np.uint64(first), np.uint64(stop)):
        for column in range(len(z)):
            total = 0.0
            for i in range(starts[group], starts[group + np.uint64(1)]):
                total += z[column, i] * values[i]
            out[column, group] = total
