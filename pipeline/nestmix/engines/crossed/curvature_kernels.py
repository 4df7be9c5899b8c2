"""The curvature H of a small crossed generalized model: its assembly, Cholesky factor, solves and inverse.

A row has a few *terms*: the q effects of its group, and then those of its crossed levels. With v the standardized
effects, η = Xβ + offset + Σ loading·v[place] over the terms, where a row's loadings are Λ′z. v has the nested effects
first, as `algebra_kernels` lays them out, and then the crossed ones.

H = I + Σ d·loadings·loadings′, with d = −f″, and its inverse are held as q lines for the groups' own blocks, and a
line for each crossed effect. The columns are the places.
"""

import math

import numpy as np

from nestmix.arrays import Array, Floats, Positions
from nestmix.engines.crossed.algebra_kernels import (
    BACKWARD,
    FORWARD,
    START,
    add_combination,
    add_multiple,
    add_product,
    clear,
    dot,
    factor_groups,
    factor_lines,
    solve_groups,
)
from nestmix.kernels.conventions import inlined, routine

# The rows of `by_row`. From F1 on come the derivatives of w·log f, in the order of the family's buffer.
BASE, MOVED, LEVERAGE, SPARE, F1, F2, F3, BY_LOCAL = range(8)

Sizes = tuple[int, int, int, int]
"""A sample's numbers of rows, of groups, of effects in a group, and of crossed effects."""


@routine
def add_effects(out: Floats, loadings: Floats, places: Array, effects: Floats, count: int) -> None:
    """Add the random part of η to `out` (rows,): out[i] += Σ over terms of loadings[term, i]·effects[places[term, i]],
    for i < count.
    """
    for term in range(len(places)):
        for i in range(count):
            out[i] += loadings[term, i] * effects[places[term, i]]


@routine
def _sum_by_group(out: Floats, left: Floats, right: Floats, bounds: Positions, groups: int) -> None:
    """Set out[g] to Σ left·right over the rows of group g, which run from bounds[g] to bounds[g + 1]."""
    for g in range(groups):
        # Groups are short, and two sums side by side serve them better than vectors do.
        even = 0.0
        odd = 0.0
        i = bounds[g]
        stop = bounds[g + 1]
        while i + np.uint64(1) < stop:
            even += left[i] * right[i]
            odd += left[i + np.uint64(1)] * right[i + np.uint64(1)]
            i += np.uint64(2)
        out[g] = even + odd + (left[i] * right[i] if i < stop else 0.0)


@inlined
def sum_by_effect(
    out: Floats, values: Floats, loadings: Floats, places: Array, bounds: Positions, sizes: Sizes
) -> None:
    """Set `out` (effects,) to Λ′Z′·values: for each effect, the sum of value·loading over the rows that have it.

    `values` is (rows,). `loadings` and `places` (terms, rows) have each row's Λ′z and the effects that it multiplies.
    `bounds` has the groups' first rows, and `sizes` counts rows, groups, a group's effects and crossed effects.
    """
    count, groups, size, crossed = sizes
    clear(out[size * groups :], crossed)
    for term in range(size):
        _sum_by_group(out[term * groups :], values, loadings[term], bounds, groups)
    for term in range(size, len(places)):
        for i in range(count):
            out[places[term, i]] += values[i] * loadings[term, i]


@inlined
def _assemble(
    lower: Floats, by_row: Floats, loadings: Floats, places: Array, bounds: Positions, sizes: Sizes, absolute: bool
) -> None:
    """Write to `lower` the lower triangle of H − I = Σ over rows of d·loadings·loadings′, the effects' curvature
    without the prior.

    d is −w·f″ from by_row[F2], or with `absolute` its magnitude, which makes H positive definite. `loadings` and
    `places` (terms, rows) have each row's Λ′z and the effects that it multiplies. `lower` (q + Q, effects) has q lines
    for the groups' diagonal blocks, and then a line for each crossed effect.
    """
    count, groups, size, crossed = sizes
    to_line = np.uint64(size * groups - size)
    for line in range(size, size + crossed):
        clear(lower[line], size * groups + crossed)
    for term in range(len(places)):
        for i in range(count):
            by_row[SPARE, i] = loadings[term, i] * (abs(by_row[F2, i]) if absolute else -by_row[F2, i])
        for earlier in range(term + 1):
            if term < size:
                _sum_by_group(lower[term, earlier * groups :], by_row[SPARE], loadings[earlier], bounds, groups)
            else:
                for i in range(count):
                    lower[places[term, i] - to_line, places[earlier, i]] += by_row[SPARE, i] * loadings[earlier, i]


@inlined
def _factor(lower: Floats, ones: Floats, sizes: Sizes) -> float:
    """Overwrite H − I in `lower` with the Cholesky factor of the effects' curvature H, and return log|H|, or NaN.

    `lower` (q + Q, effects) has q lines for the groups' diagonal blocks, which are eliminated first, and then a line
    for each crossed effect. The factor's diagonal is left inverted. `ones` gives each group the weight 1.
    """
    _, groups, size, crossed = sizes
    nested = size * groups
    lines = lower[size:]
    log_det = factor_groups(lower, size, groups, ones)
    for line in range(crossed):
        solve_groups(lower, size, groups, lines[line], FORWARD)
    return log_det + factor_lines(lines, crossed, crossed, nested)


@inlined
def solve_curvature(lower: Floats, vector: Floats, sizes: Sizes) -> None:
    """Overwrite `vector` (effects,) with H⁻¹·vector, by forward and back substitution with the Cholesky factor of the
    curvature H.

    `lower` (q + Q, effects) has the factor, with its diagonal inverted: q lines for the groups' diagonal blocks, and
    then a line for each crossed effect.
    """
    _, groups, size, crossed = sizes
    nested = size * groups
    solve_groups(lower, size, groups, vector, FORWARD)
    for line in range(crossed):
        place = nested + line
        vector[place] = (vector[place] - dot(lower[size + line], vector, place)) * lower[size + line, place]
    for line in range(crossed - 1, -1, -1):
        place = nested + line
        vector[place] *= lower[size + line, place]
        add_multiple(vector, -vector[place], lower[size + line], place)
    solve_groups(lower, size, groups, vector, BACKWARD)


@inlined
def invert_curvature(lower: Floats, inverse: Floats, column: Floats, sizes: Sizes) -> None:
    """Write to `inverse` those entries of H⁻¹ = L′⁻¹·L⁻¹ where the curvature H has entries, from its Cholesky factor L
    in `lower`.

    Both are (q + Q, effects): q lines for the groups' diagonal blocks, and then a line for each crossed effect. L's
    diagonal is held inverted. `column` is working space.
    """
    _, groups, size, crossed = sizes
    nested = size * groups
    width = size * groups + crossed
    lines = inverse[size:]
    for line in range(size + crossed):
        clear(inverse[line], width)
        if line < size:
            for g in range(groups):
                inverse[line, line * groups + g] = 1.0
            solve_groups(lower, size, groups, inverse[line], FORWARD)
        else:
            add_multiple(inverse[line], -1.0, lower[line], nested)
        solve_groups(lower, size, groups, inverse[line], BACKWARD)
    for line in range(crossed):
        lines[line, nested + line] = 1.0
        for earlier in range(line):
            column[earlier] = -lower[size + line, nested + earlier]
        add_combination(lines[line], column[:line], lines, START, nested + line)
        _rescale(lines[line], lower[size + line, nested + line], width)
        for a in range(size):
            for b in range(size):
                add_product(inverse[a, b * groups :], 1.0, lines[line, a * groups :], lines[line, b * groups :], groups)
    for line in range(crossed - 1, -1, -1):
        for later in range(line + 1, crossed):
            column[later] = -lower[size + later, nested + line]
        add_combination(lines[line], column[line + 1 : crossed], lines[line + 1 :], START, width)
        _rescale(lines[line], lower[size + line, nested + line], width)


@routine
def _rescale(out: Floats, by: float, count: int) -> None:
    """Multiply out[:count] by the number `by`."""
    for k in range(count):
        out[k] *= by


@inlined
def covariance_times_loadings(out: Floats, inverse: Floats, loadings: Floats, places: Array, sizes: Sizes) -> None:
    """Set `out` (terms, rows) to the posterior covariance H⁻¹ of each row's effects, times the row's loadings.

    A row has one term for each of its effects. `loadings` (terms, rows) has their multipliers Λ′z in η, and `places`
    their indices. `inverse` (q + Q, effects) packs H⁻¹: its first q rows hold each group's q × q block, and then comes
    a row for each of the Q crossed effects. `sizes` counts rows, groups, q and Q.
    """
    count, groups, size, _ = sizes
    packing_offset = np.uint64(size * groups - size)
    for term in range(len(places)):
        clear(out[term], count)
        if term < size:
            add_effects(out[term], loadings, places[:size], inverse[term], count)
        else:
            for earlier in range(term + 1):
                half = 0.5 if earlier == term else 1.0
                for i in range(count):
                    entry = half * inverse[places[term, i] - packing_offset, places[earlier, i]]
                    out[term, i] += entry * loadings[earlier, i]
                    out[earlier, i] += entry * loadings[term, i]


@inlined
def is_finite(value: float) -> bool:
    """Return whether the value is neither infinite nor NaN.

    Numba's `isfinite` tests x − x, which becomes zero where sums may be reordered.
    """
    return abs(value) < math.inf


@inlined
def factor_curvature(
    lower: Floats, by_row: Floats, loadings: Floats, places: Array, bounds: Positions, ones: Floats, sizes: Sizes
) -> float:
    """Write the Cholesky factor of the curvature H = I − Σ w·f″·loadings·loadings′ to `lower`, and return log|H|.

    If H is not positive definite the result is NaN, and `lower` has the factor under |f″|, which still steps uphill.
    `by_row[F2]` has w·f″, and `loadings` and `places` (terms, rows) each row's Λ′z and the effects that it multiplies.
    """
    for attempt in range(2):
        _assemble(lower, by_row, loadings, places, bounds, sizes, attempt == 1)
        log_det = _factor(lower, ones, sizes)
        if is_finite(log_det):
            return math.nan if attempt else log_det
    return math.nan
