"""Passes over long rows of numbers. BLAS is slow on a few long rows, and NumPy goes over them once for each result."""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from nestmix.arrays import Floats, Ints, Positions
from nestmix.kernels.loader import kernel

# Up to this many rows, a tile of them stays in the fastest cache; beyond it BLAS is the faster.
_FEW = 32
_TILE = 248
# Below this many numbers, calling a kernel costs more than it saves.
_MANY = 20_000


def cross_products(rows: Floats, weights: Floats | None = None) -> Floats:
    """A·diag(weights)·A′ for A (few, many)."""
    if len(rows) > _FEW or rows.size < _MANY:
        return (rows if weights is None else rows * weights) @ rows.T
    out = np.zeros((len(rows),) * 2)
    weights = np.zeros(0) if weights is None else np.ascontiguousarray(weights)
    flat, (down,) = flattened(rows)
    _cross_products(flat, down, rows.shape[1], weights, np.empty(_TILE), out)
    return out


def combinations(matrix: Floats, rows: Floats) -> Floats:
    """M·A for `matrix` M (any, few) and `rows` A (few, many)."""
    if len(rows) > _FEW or rows.size < _MANY:
        return matrix @ rows
    out = np.empty((len(matrix), rows.shape[1]))
    _combinations(np.ascontiguousarray(matrix), np.ascontiguousarray(rows), out)
    return out


def flattened(array: Floats) -> tuple[Floats, list[int]]:
    """For a kernel to read a view in place: the memory that it spans, and the step of each axis but the last."""
    if array.strides[-1] != 8 or min(array.strides) < 0:
        array = np.ascontiguousarray(array)
    steps = [stride // 8 for stride in array.strides[:-1]]
    if array.flags.c_contiguous:
        return array.reshape(-1), steps
    span = sum((size - 1) * step for size, step in zip(array.shape, steps, strict=False)) + array.shape[-1]
    return as_strided(array, (span,), (8,)), steps


def run_extremes(values: Floats, starts: Ints) -> Floats:
    """(2, runs): the least and the greatest value of each run, none of which is empty."""
    out = np.empty((2, len(starts) - 1))
    _run_extremes(np.ascontiguousarray(values), starts.view(np.uint64), out)
    return out


@kernel
def _cross_products(a: Floats, down: int, length: int, weights: Floats, weighted: Floats, out: Floats) -> None:
    """Write A·diag(weights)·A′ into the zeros `out` (few, few), a tile of columns at a time.

    A (few, length) is flattened in `a`, with its rows `down` apart. Empty `weights` mean ones. `weighted` is work
    space.
    """
    for first in range(0, length, _TILE):
        count = np.uint64(min(_TILE, length - first))
        tile = np.uint64(first)
        for i in range(len(out)):
            row_i = np.uint64(first + i * down)
            for g in range(count):
                weighted[g] = a[row_i + g] * weights[tile + g] if len(weights) else a[row_i + g]
            # Three sums at once keep the arithmetic units busy. The last may repeat a row.
            for j in range(0, i + 1, 3):
                second, third = min(j + 1, i), min(j + 2, i)
                row_j = np.uint64(first + j * down)
                row_second = np.uint64(first + second * down)
                row_third = np.uint64(first + third * down)
                sum_j = sum_second = sum_third = 0.0
                for g in range(count):
                    sum_j += weighted[g] * a[row_j + g]
                    sum_second += weighted[g] * a[row_second + g]
                    sum_third += weighted[g] * a[row_third + g]
                out[i, j] += sum_j
                out[i, second] += sum_second if second > j else 0.0
                out[i, third] += sum_third if third > second else 0.0
    for i in range(len(out)):
        for j in range(i):
            out[j, i] = out[i, j]


@kernel
def _combinations(matrix: Floats, a: Floats, out: Floats) -> None:
    """out (m, many) = matrix (m, few) · a (few, many), a tile of columns at a time."""
    length = a.shape[1]
    for first in range(0, length, _TILE):
        count = np.uint64(min(_TILE, length - first))
        tile = np.uint64(first)
        for i in range(len(out)):
            factor = matrix[i, 0]
            for g in range(count):
                out[i, tile + g] = factor * a[0, tile + g]
            for j in range(1, len(a)):
                factor = matrix[i, j]
                if factor != 0.0:
                    for g in range(count):
                        out[i, tile + g] += factor * a[j, tile + g]


@kernel
def _run_extremes(values: Floats, starts: Positions, out: Floats) -> None:
    """out (2, runs) gets the least and the greatest of values[starts[run] : starts[run + 1]]."""
    for run in range(len(starts) - 1):
        least = greatest = values[starts[run]]
        for i in range(starts[run], starts[run + 1]):
            least, greatest = min(least, values[i]), max(greatest, values[i])
        out[0, run], out[1, run] = least, greatest
