"""The compiled loops of `one_level`. They take a tile of groups at a time, with the groups on the last axis."""

import math

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.kernels.conventions import routine
from nestmix.kernels.loader import kernel

TILE = 72


@kernel
def sum_groups(
    kept: Floats,
    weights: Floats,
    starts: Ints,
    fits: Ints,
    factors: Floats,
    shared: Floats,
    log_det: Floats,
    gram: Floats,
    information: Floats,
    squares: Floats,
    moments: Floats,
    work: Floats,
) -> None:
    """Add up the linear likelihood's weighted sums over one level of groups, for each of the requested `fits`.

    `kept` (q, q + c, groups) has the groups' reduced rows of [Z U], and fit f has the groups from starts[f] to starts[f
    + 1]. For each request, `factors` has Λ (q, q), and `shared` has W (c, c) unless it is empty. With V = I + ZΛΛ′Z′, A
    = Z′V⁻¹Z and Y = Z′V⁻¹U, the request's place in each output gains:

        log_det                    log|V|
        gram (c, c)                a lower triangle of U′V⁻¹U
        information (q, q)         A
        squares (q, q, c, c)       lower triangles of the outer products of Y's rows
        moments (q, q, q, q)       the products of A's entries with those of 2YWY′ − A, if there is a W

    `work` (5, q, q + c, TILE) is scratch.
    """
    size = len(kept)
    loaded, lower, whitened, products, weighted = work[0], work[1], work[2], work[3], work[4]
    for place in range(len(fits)):
        end = starts[fits[place] + 1]
        for first in range(starts[fits[place]], end, TILE):
            count = min(TILE, end - first)
            of_tile = weights[first : first + count]
            _copy_tile(kept, first, count, whitened)
            _factor(whitened, factors[place], count, loaded, lower)
            log_det[place] += _log_det(lower, of_tile)
            _solve(lower, count, whitened)
            _effect_products(whitened, count, products)

            _weigh(whitened, of_tile, weighted)
            for i in range(size):
                _add_products(weighted[i, size:], whitened[i, size:], count, gram[place])
            _weigh(products, of_tile, weighted)
            _add_derivatives(weighted, products, count, information[place], squares[place])
            if len(shared):
                _middle(products, shared[place], count, loaded, lower)
                _add_moments(weighted, lower, count, moments[place])


@routine
def _copy_tile(kept: Floats, first: int, count: int, out: Floats) -> None:
    """Copy `count` groups of `kept` (q, columns, groups), from the group `first` on, to the start of `out`."""
    offset = np.uint64(first)
    for i in range(kept.shape[0]):
        for j in range(kept.shape[1]):
            for g in range(np.uint64(count)):
                out[i, j, g] = kept[i, j, offset + g]


@routine
def _factor(rows: Floats, factor: Floats, count: int, loaded: Floats, lower: Floats) -> None:
    """Write to `lower` (q, q, groups) the Cholesky factor L of I + RΛΛ′R′, with reciprocals on its diagonal.

    R is the first q columns of `rows` (q, columns, groups), for `count` groups. `factor` is Λ. `loaded` gets RΛ.
    """
    size = len(rows)
    groups = np.uint64(count)
    for i in range(size):
        for k in range(size):
            for g in range(groups):
                loaded[i, k, g] = 0.0
            for j in range(size):
                entry = factor[j, k]
                for g in range(groups):
                    loaded[i, k, g] += rows[i, j, g] * entry
        for j in range(i + 1):
            for g in range(groups):
                lower[i, j, g] = 1.0 * (i == j)
            for k in range(size):
                for g in range(groups):
                    lower[i, j, g] += loaded[i, k, g] * loaded[j, k, g]
            for k in range(j):
                for g in range(groups):
                    lower[i, j, g] -= lower[i, k, g] * lower[j, k, g]
            for g in range(groups):
                lower[i, j, g] = lower[i, j, g] * lower[j, j, g] if j < i else 1 / math.sqrt(lower[i, i, g])


@routine
def _log_det(lower: Floats, weights: Floats) -> float:
    """Return Σ w·log|LL′| over the groups, for Cholesky factors `lower` (q, q, groups) with reciprocal diagonals."""
    total = 0.0
    for g in range(len(weights)):
        reciprocal = 1.0
        for i in range(len(lower)):
            reciprocal *= lower[i, i, g]
        total -= 2 * weights[g] * math.log(reciprocal)
    return total


@routine
def _solve(lower: Floats, count: int, rows: Floats) -> None:
    """Replace `rows` (q, columns, groups) by L⁻¹·rows, by forward substitution in each of `count` groups.

    `lower` (q, q, groups) is the triangle L, with reciprocals on its diagonal.
    """
    groups = np.uint64(count)
    for i in range(rows.shape[0]):
        for j in range(rows.shape[1]):
            for k in range(i):
                for g in range(groups):
                    rows[i, j, g] -= lower[i, k, g] * rows[k, j, g]
            for g in range(groups):
                rows[i, j, g] *= lower[i, i, g]


@routine
def _effect_products(whitened: Floats, count: int, out: Floats) -> None:
    """Write Z′V⁻¹[Z U] to `out` (q, q + c, groups), from the `whitened` rows of [Z U] of `count` groups."""
    size = len(whitened)
    groups = np.uint64(count)
    for i in range(size):
        for j in range(whitened.shape[1]):
            for g in range(groups):
                out[i, j, g] = whitened[0, i, g] * whitened[0, j, g]
            for k in range(1, size):
                for g in range(groups):
                    out[i, j, g] += whitened[k, i, g] * whitened[k, j, g]


@routine
def _weigh(values: Floats, weights: Floats, out: Floats) -> None:
    """Write `values` (i, j, groups) times each group's weight to `out`."""
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            for g in range(np.uint64(len(weights))):
                out[i, j, g] = values[i, j, g] * weights[g]


@routine
def _add_products(left: Floats, right: Floats, count: int, lower: Floats) -> None:
    """Add left·right′ to the triangle `lower` (c, c), over the first `count` groups of two arrays (c, groups)."""
    for i in range(len(left)):
        for j in range(i + 1):
            total = 0.0
            for g in range(np.uint64(count)):
                total += left[i, g] * right[j, g]
            lower[i, j] += total


@routine
def _add_derivatives(weighted: Floats, products: Floats, count: int, information: Floats, squares: Floats) -> None:
    """Add the sums over `count` groups from which the first derivatives of log|V| and of U′V⁻¹U follow.

    `products` (q, q + c, groups) is [A Y] = Z′V⁻¹[Z U], and `weighted` is that times the groups' weights w.
    `information` (q, q) gains Σ w·A, and `squares`[i, j] a lower triangle (c, c) of Σ w·(row i of Y)′(row j of Y).
    """
    size = len(products)
    for i in range(size):
        for j in range(size):
            total = 0.0
            for g in range(np.uint64(count)):
                total += weighted[i, j, g]
            information[i, j] += total
            _add_products(weighted[i, size:], products[j, size:], count, squares[i, j])


@routine
def _middle(products: Floats, shared: Floats, count: int, through: Floats, out: Floats) -> None:
    """Write 2YWY′ − A to `out` (q, q, groups), for `count` groups. It is the last factor of the Hessian's traces.

    `products` (q, q + c, groups) is [A Y] = Z′V⁻¹[Z U], and `shared` is W (c, c). `through` is scratch for 2YW.
    """
    size = len(products)
    groups = np.uint64(count)
    for i in range(size):
        for a in range(len(shared)):
            for g in range(groups):
                through[i, a, g] = 0.0
            for b in range(len(shared)):
                entry = 2 * shared[b, a]
                for g in range(groups):
                    through[i, a, g] += products[i, size + b, g] * entry
        for j in range(size):
            for g in range(groups):
                out[i, j, g] = -products[i, j, g]
            for a in range(len(shared)):
                for g in range(groups):
                    out[i, j, g] += through[i, a, g] * products[j, size + a, g]


@routine
def _add_moments(weighted: Floats, middle: Floats, count: int, moments: Floats) -> None:
    """Add Σ weighted[i, j]·middle[k, m] over `count` groups to moments[i, j, k, m], for the Hessian's traces.

    The first q columns of `weighted` are w·A, with A = Z′V⁻¹Z, and `middle` (q, q, groups) is 2YWY′ − A.
    """
    size = len(middle)
    for i in range(size):
        for j in range(size):
            for k in range(size):
                for m in range(size):
                    total = 0.0
                    for g in range(np.uint64(count)):
                        total += weighted[i, j, g] * middle[k, m, g]
                    moments[i, j, k, m] += total
