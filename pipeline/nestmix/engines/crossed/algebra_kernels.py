"""Linear algebra for use inside kernels, on the leading parts of arrays that are made for the largest fit.

A vector over q effects of each of G groups has effect a of group g at a·G + g. The groups' q × q matrices are q rows
of that kind, so that every loop runs along the groups.
"""

import math
from typing import cast

import numpy as np

from nestmix.arrays import Floats
from nestmix.kernels.conventions import routine
from nestmix.model.families.buffer import log

PANEL = 4
# Numba compiles a routine anew for each literal number that it is given, but not for these.
START, FORWARD, BACKWARD = (cast(int, np.int64(value)) for value in (0, 0, 1))


@routine
def clear(out: Floats, count: int) -> None:
    """Set out[:count] to zero."""
    for k in range(count):
        out[k] = 0.0


@routine
def copy(out: Floats, values: Floats, count: int) -> None:
    """Copy values[:count] into out[:count]."""
    for k in range(count):
        out[k] = values[k]


@routine
def dot(left: Floats, right: Floats, count: int) -> float:
    """Return the inner product Σ left[k]·right[k] over the first `count` entries."""
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@routine
def add_multiple(out: Floats, scale: float, values: Floats, count: int) -> None:
    """Add scale·values to `out`, over the first `count` entries."""
    for k in range(count):
        out[k] += scale * values[k]


@routine
def add_product(out: Floats, scale: float, left: Floats, right: Floats, count: int) -> None:
    """Add scale·left·right, entry by entry, to `out`, over the first `count` entries."""
    for k in range(count):
        out[k] += scale * left[k] * right[k]


@routine
def multiply(out: Floats, left: Floats, right: Floats, count: int) -> None:
    """Set `out` to left·right, entry by entry, over the first `count` entries."""
    for k in range(count):
        out[k] = left[k] * right[k]


@routine
def add_combination(out: Floats, weights: Floats, rows: Floats, first_column: int, count: int) -> None:
    """Add a linear combination of a matrix's rows to a vector: out[k] += Σⱼ weights[j]·rows[j, first_column + k] for k
    < count.

    Rows are taken four at a time, and those of weight zero are skipped.
    """
    whole = len(weights) - len(weights) % 4
    first = np.uint64(first_column)
    for j in range(0, whole, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
            for k in range(np.uint64(count)):
                i = first + k
                out[k] += a * rows[j, i] + b * rows[j + 1, i] + c * rows[j + 2, i] + d * rows[j + 3, i]
    for j in range(whole, len(weights)):
        if weights[j] != 0.0:
            add_multiple(out, weights[j], rows[j, first_column:], count)


@routine
def add_panel(
    out: Floats, scale: float, left: Floats, left_start: int, right: Floats, right_start: int, count: int
) -> None:
    """Add a narrow matrix product to `out` (height, width ≤ PANEL). Over k < count,

        out[i, j] += scale · Σₖ left[i, left_start + k] · right[j, right_start + k]

    Eight sums at once, two rows by four columns, keep the processor's multipliers busy. At the edges some are repeats.
    """
    height, width = out.shape
    j1 = min(1, width - 1)
    j2 = min(2, width - 1)
    j3 = width - 1
    left_first, right_first = np.uint64(left_start), np.uint64(right_start)
    for i in range(0, height, 2):
        below = min(i + 1, height - 1)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for k in range(np.uint64(count)):
            a, b = left[i, left_first + k], left[below, left_first + k]
            column = right_first + k
            r0 = right[0, column]
            r1 = right[j1, column]
            r2 = right[j2, column]
            r3 = right[j3, column]
            a0, a1, a2, a3 = a0 + a * r0, a1 + a * r1, a2 + a * r2, a3 + a * r3
            b0, b1, b2, b3 = b0 + b * r0, b1 + b * r1, b2 + b * r2, b3 + b * r3
        for j in range(width):
            out[i, j] += scale * (a0 if j == 0 else a1 if j == 1 else a2 if j == 2 else a3)
            if below > i:
                out[below, j] += scale * (b0 if j == 0 else b1 if j == 1 else b2 if j == 2 else b3)


@routine
def factor_groups(blocks: Floats, size: int, groups: int, weights: Floats) -> float:
    """Cholesky-factor I + A in place for every group's symmetric q × q matrix A, and return Σ weight·log|I + A|.

    `size` is q. Entry (a, b) of group g is blocks[a, b·groups + g], and only lower triangles count. Each factor is left
    with its diagonal inverted. `weights` is (groups,). The result is NaN unless all are positive definite.
    """
    log_det = 0.0
    for a in range(size):
        for b in range(a + 1):
            entry = blocks[a, b * groups :]
            for c in range(b):
                add_product(entry, -1.0, blocks[a, c * groups :], blocks[b, c * groups :], groups)
            if b < a:
                _scale(entry, blocks[b, b * groups :], groups)
        pivot = blocks[a, a * groups :]
        for g in range(groups):
            square = 1.0 + pivot[g]
            log_det += weights[g] * log(square)
            pivot[g] = 1.0 / math.sqrt(square)
    return log_det


@routine
def solve_groups(blocks: Floats, size: int, groups: int, vector: Floats, direction: int) -> None:
    """Solve every group's triangular system in place: `vector` becomes L⁻¹ (FORWARD) or L′⁻¹ (BACKWARD) times itself.

    L is a group's q × q Cholesky factor (q = `size`), with its diagonal inverted and entry (a, b) of group g at
    blocks[a, b·groups + g]. Effect a of group g is at vector[a·groups + g].
    """
    for done in range(size):
        a = size - 1 - done if direction == BACKWARD else done
        part = vector[a * groups :]
        for earlier in range(done):
            b = size - 1 - earlier if direction == BACKWARD else earlier
            add_product(part, -1.0, blocks[max(a, b), min(a, b) * groups :], vector[b * groups :], groups)
        _scale(part, blocks[a, a * groups :], groups)


@routine
def factor_lines(lines: Floats, size: int, height: int, start: int) -> float:
    """Continue a Cholesky factorization in place by `size` more columns, and return their log-determinant log|LL′|.

    The first `height` rows of `lines` are [B A] above [D C], where A (size, size) begins at column `start`, and B and D
    are factored already. A becomes the Cholesky factor L of I + A − BB′, with its diagonal inverted, and C becomes
    (C − DB′)·L′⁻¹. The result is NaN unless that matrix is positive definite.
    """
    log_det = 0.0
    for first in range(0, size, PANEL):
        stop = min(first + PANEL, size)
        below = lines[first:height]
        add_panel(below[:, start + first : start + stop], -1.0, below, START, below, START, start + first)
        for pivot in range(first, stop):
            column = start + pivot
            square = 1.0 + lines[pivot, column]
            log_det += math.log(square)
            lines[pivot, column] = inverse = 1.0 / math.sqrt(square)
            for line in range(pivot + 1, height):
                lines[line, column] *= inverse
                for later in range(pivot + 1, min(stop, line + 1)):
                    lines[line, start + later] -= lines[line, column] * lines[later, column]
    return log_det


@routine
def _scale(out: Floats, by: Floats, count: int) -> None:
    """Multiply out[:count] by by[:count], entry by entry."""
    for k in range(count):
        out[k] *= by[k]
