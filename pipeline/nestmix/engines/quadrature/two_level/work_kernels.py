"""The room in which a bundle of groups is worked on, and the sums and small products that every step uses.

A bundle has a group in each lane, padded to one `depth` with rows of weight zero. Or it is one `whole` group whose rows
are dealt over the lanes; every lane then holds the same sums.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nestmix.kernels.conventions import inlined
from nestmix.kernels.lanes import LaneArray, Lanes, spread, total, where


def _places(count: int) -> Any:
    """Return 0 to count − 1 as NumPy's integers, to name the rows of working arrays.

    Numba compiles a helper anew for each of Python's integers that it is called with.
    """
    return np.arange(count)


# The first lines of `Work.rows`. BASE is η without the effects, and PRECISION is −w·f″.
OFFSET, BASE, EXP_BASE, WEIGHT, FIRST_DATA, SECOND_DATA, CATEGORY, PRECISION, MOVED, BY_PRECISION, LINES = _places(11)
# `Work.vectors`. An effect is v, its shift is u = Λv, and a score is Σ w·f′·z.
MODE, STEP, EFFECT, SHIFT, MODE_SCORE, SCORE, BY_MODE, RIGHT, HALF, SOLVED, VECTORS = _places(11)
# `Work.matrices`. GRAM is −Σ w·f″·zz′, CURVATURE is H = I + Λ′·GRAM·Λ, and ROOT the upper triangle T with TT′ = H⁻¹.
FACTOR, FACTOR_T, GRAM, GRAM_FACTOR, CURVATURE, ROOT, ROOT_T, BY_ROOT, BY_CURVATURE, LEFT, SPARE, MATRICES = _places(12)


class Lines(NamedTuple):
    """Where the other lines of `Work.rows` start.

    The family's terms, times the rows' weights, are kept `at_mode` and `at_node`. `adjoints` are the derivatives by η
    and by each local input. `moments` are the lower triangle of E[w·f″·[1, v][1, v]′].
    """

    x: int
    z: int
    at_mode: int
    at_node: int
    adjoints: int
    moments: int
    stop: int


class Work(NamedTuple):
    """`result` has a bundle's sums: the value, then the derivatives by the p coefficients and the q² entries of Λ, then
    those by the local inputs for each category, and last the lower triangle of the information."""

    rows: LaneArray
    buffer: LaneArray
    vectors: LaneArray
    matrices: LaneArray
    scores: LaneArray
    result: LaneArray
    lines: Lines
    p: int
    q: int
    local: int
    depth: int
    whole: bool


@inlined
def lines_for(p: int, q: int, local: int) -> Lines:
    """Return where each set of lines starts in a bundle's working array, for p fixed columns, q effects and `local`
    family inputs.

    After the named lines come x, z, the density's terms at the mode and at a node, the rows' derivatives, and their
    second moments.
    """
    x = int(LINES)
    at_mode = x + p + q
    at_node = at_mode + 4 + 3 * local
    adjoints = at_node + 4 + 3 * local
    moments = adjoints + 1 + local
    return Lines(x, x + p, at_mode, at_node, adjoints, moments, moments + (q + 1) * (q + 2) // 2)


@inlined
def joined(work: Work, sums: Lanes) -> Lanes:
    """Turn each SIMD lane's `sums` over its rows into its group's: they are added across the lanes if one group fills
    them all.
    """
    return spread(total(sums)) if work.whole else sums


@inlined
def dot(work: Work, first: int, second: int) -> Lanes:
    """Return each group's sum over its rows of the product of two lines of `work.rows`, one group to a SIMD lane."""
    rows = work.rows
    sums = spread(0.0)
    for i in range(work.depth):
        sums += rows[first, i] * rows[second, i]
    return joined(work, sums)


@inlined
def triple_dot(work: Work, first: int, second: int, third: int) -> Lanes:
    """Return each group's sum over its rows of the product of three lines of `work.rows`, one group to a SIMD lane."""
    rows = work.rows
    sums = spread(0.0)
    for i in range(work.depth):
        sums += rows[first, i] * rows[second, i] * rows[third, i]
    return joined(work, sums)


@inlined
def clear(work: Work, first: int, stop: int) -> None:
    """Set the lines `first` to `stop` − 1 of `work.rows` to zero, for all the bundle's rows."""
    for line in range(first, stop):
        for i in range(work.depth):
            work.rows[line, i] = spread(0.0)


@inlined
def add_multiple(work: Work, target: int, multiple: Lanes, source: int) -> None:
    """Add `multiple`, one number for each SIMD lane's group, times line `source` of `work.rows` to line `target`."""
    rows = work.rows
    for i in range(work.depth):
        rows[target, i] += multiple * rows[source, i]


@inlined
def move_rows(work: Work, shift: int) -> None:
    """Set the line MOVED to each row's z′u, the change in η from its group's effects u (q,) in work.vectors[shift]."""
    clear(work, MOVED, MOVED + 1)
    for a in range(work.q):
        add_multiple(work, MOVED, work.vectors[shift, a], work.lines.z + a)


@inlined
def apply(work: Work, matrix: int, vector: int, target: int) -> None:
    """Set work.vectors[target] to work.matrices[matrix] (q, q) times work.vectors[vector] (q,), in every SIMD lane."""
    for a in range(work.q):
        sums = spread(0.0)
        for b in range(work.q):
            sums += work.matrices[matrix, a, b] * work.vectors[vector, b]
        work.vectors[target, a] = sums


@inlined
def multiply(work: Work, left: int, right: int, target: int) -> None:
    """Set work.matrices[target] to the product of work.matrices[left] and work.matrices[right], all (q, q), in every
    SIMD lane.
    """
    matrices = work.matrices
    for a in range(work.q):
        for b in range(work.q):
            sums = spread(0.0)
            for c in range(work.q):
                sums += matrices[left, a, c] * matrices[right, c, b]
            matrices[target, a, b] = sums


@inlined
def solve(work: Work) -> None:
    """Set the vector SOLVED to H⁻¹·RIGHT (q,) in every SIMD lane, by the root T of the group's inverse curvature, TT′ =
    H⁻¹.
    """
    apply(work, ROOT_T, RIGHT, HALF)
    apply(work, ROOT, HALF, SOLVED)


@inlined
def longest(work: Work, vector: int) -> Lanes:
    """Return the largest absolute entry of work.vectors[vector] (q,) in every SIMD lane, or NaN where it has one."""
    most = spread(0.0)
    for a in range(work.q):
        size = abs(work.vectors[vector, a])
        most = where(size <= most, most, where(most == most, size, most))
    return most


@inlined
def invert_curvature(work: Work) -> Lanes:
    """Set ROOT to the upper triangle T with TT′ = H⁻¹, and ROOT_T to its transpose, for each group's CURVATURE H
    (q, q).

    T is the inverse of the Cholesky factor, built a column at a time. Returns the SIMD lanes where H is positive
    definite.
    """
    matrices = work.matrices
    row = work.vectors
    definite = spread(1.0)
    for j in range(work.q):
        pivot = matrices[CURVATURE, j, j]
        for a in range(j):
            entry = spread(0.0)
            for b in range(a + 1):
                entry += matrices[ROOT, b, a] * matrices[CURVATURE, b, j]
            row[HALF, a] = entry
            pivot -= entry * entry
        definite *= pivot > 0.0
        diagonal = 1.0 / math.sqrt(pivot)
        matrices[ROOT, j, j] = matrices[ROOT_T, j, j] = diagonal
        for a in range(j):
            entry = spread(0.0)
            for b in range(a, j):
                entry -= matrices[ROOT, a, b] * row[HALF, b]
            matrices[ROOT, a, j] = matrices[ROOT_T, j, a] = entry * diagonal
    return definite
