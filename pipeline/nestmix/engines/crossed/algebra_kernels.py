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
    for k in range(count):
        out[k] = 0.0


@routine
def copy(out: Floats, values: Floats, count: int) -> None:
    for k in range(count):
        out[k] = values[k]


@routine
def dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@routine
def add_multiple(out: Floats, scale: float, values: Floats, count: int) -> None:
    for k in range(count):
        out[k] += scale * values[k]


@routine
def add_product(out: Floats, scale: float, left: Floats, right: Floats, count: int) -> None:
    for k in range(count):
        out[k] += scale * left[k] * right[k]


@routine
def multiply(out: Floats, left: Floats, right: Floats, count: int) -> None:
    for k in range(count):
        out[k] = left[k] * right[k]


@routine
def add_combination(out: Floats, weights: Floats, rows: Floats, at: int, count: int) -> None:
    """out gains weights′·rows, for the columns of `rows` from `at` on."""
    whole, first = len(weights) - len(weights) % 4, np.uint64(at)
    for j in range(0, whole, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0:
            for k in range(np.uint64(count)):
                i = first + k
                out[k] += a * rows[j, i] + b * rows[j + 1, i] + c * rows[j + 2, i] + d * rows[j + 3, i]
    for j in range(whole, len(weights)):
        if weights[j] != 0.0:
            add_multiple(out, weights[j], rows[j, at:], count)


@routine
def add_panel(out: Floats, scale: float, left: Floats, left_at: int, right: Floats, right_at: int, count: int) -> None:
    """out (any, up to PANEL) gains scale·left·right′, over `count` columns of each from the given ones on.

    Eight sums at once keep the processor's multipliers busy. At the edges, some of them are repeats.
    """
    height, width = out.shape
    j1, j2, j3 = min(1, width - 1), min(2, width - 1), width - 1
    left_first, right_first = np.uint64(left_at), np.uint64(right_at)
    for i in range(0, height, 2):
        below = min(i + 1, height - 1)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
        for k in range(np.uint64(count)):
            a, b, at = left[i, left_first + k], left[below, left_first + k], right_first + k
            r0, r1, r2, r3 = right[0, at], right[j1, at], right[j2, at], right[j3, at]
            a0, a1, a2, a3 = a0 + a * r0, a1 + a * r1, a2 + a * r2, a3 + a * r3
            b0, b1, b2, b3 = b0 + b * r0, b1 + b * r1, b2 + b * r2, b3 + b * r3
        for j in range(width):
            out[i, j] += scale * (a0 if j == 0 else a1 if j == 1 else a2 if j == 2 else a3)
            if below > i:
                out[below, j] += scale * (b0 if j == 0 else b1 if j == 1 else b2 if j == 2 else b3)


@routine
def factor_groups(blocks: Floats, size: int, groups: int, weights: Floats) -> float:
    """Each group's I + A becomes its Cholesky factor, with the diagonal inverted. Only the lower triangles count.

    Returns the weighted sum of the log-determinants, which is NaN unless all are positive definite.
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
    """The vector becomes L⁻¹ (FORWARD) or L′⁻¹ (BACKWARD) times itself, for the factors L that `factor_groups` left."""
    for done in range(size):
        a = size - 1 - done if direction == BACKWARD else done
        part = vector[a * groups :]
        for earlier in range(done):
            b = size - 1 - earlier if direction == BACKWARD else earlier
            add_product(part, -1.0, blocks[max(a, b), min(a, b) * groups :], vector[b * groups :], groups)
        _scale(part, blocks[a, a * groups :], groups)


@routine
def factor_lines(lines: Floats, size: int, height: int, at: int) -> float:
    """With lines [B A] above further lines [D C], where A (size, size) starts at column `at`: A becomes the Cholesky
    factor L of I + A − BB′, with its diagonal inverted, and C becomes (C − DB′)·L′⁻¹. Returns log|LL′|, or NaN."""
    log_det = 0.0
    for first in range(0, size, PANEL):
        stop, below = min(first + PANEL, size), lines[first:height]
        add_panel(below[:, at + first : at + stop], -1.0, below, START, below, START, at + first)
        for pivot in range(first, stop):
            column = at + pivot
            square = 1.0 + lines[pivot, column]
            log_det += math.log(square)
            lines[pivot, column] = inverse = 1.0 / math.sqrt(square)
            for line in range(pivot + 1, height):
                lines[line, column] *= inverse
                for later in range(pivot + 1, min(stop, line + 1)):
                    lines[line, at + later] -= lines[line, column] * lines[later, column]
    return log_det


@routine
def _scale(out: Floats, by: Floats, count: int) -> None:
    for k in range(count):
        out[k] *= by[k]
