"""The Laplace approximation of small crossed models, with its gradient, one fit after another.

A row has a few *terms*: the q effects of its group, and then those of its crossed levels. With v the standardized
effects, η = Xβ + offset + Σ loading·v[place] over the terms, where a row's loadings are Λ′z. v has the nested effects
first, as `algebra_kernels` lays them out, and then the crossed ones.

H = I + Σ d·loadings·loadings′, with d = −f″, and its inverse are held as q lines for the groups' own blocks, and a
line for each crossed effect. The columns are the places.
"""

import math

import numpy as np

from nestmix.arrays import Array, Floats, Ints, Positions
from nestmix.engines.crossed.algebra_kernels import (
    BACKWARD,
    FORWARD,
    PANEL,
    START,
    add_combination,
    add_multiple,
    add_panel,
    add_product,
    clear,
    copy,
    dot,
    factor_groups,
    factor_lines,
    multiply,
    solve_groups,
)
from nestmix.kernels.conventions import call_address, inlined, routine
from nestmix.kernels.loader import kernel
from nestmix.model.families.buffer import BLOCK, COMMON, ETA, FIRST, SECOND, SLOPE, VALUE

# The rows of `by_row`. From F1 on come the derivatives of w·log f, in the order of the family's buffer.
BASE, MOVED, LEVERAGE, SPARE, F1, F2, F3, BY_LOCAL = range(8)
# The rows of `vectors`, which start as ones.
STEP, TRIAL, LIMIT, COLUMN, ONES, VECTORS = range(6)
# The most that one step may move an effect on the scale of η.
_LONGEST_STEP = 5.0
_MOST_SHORTENINGS = 60

Sizes = tuple[int, int, int, int]
"""A sample's numbers of rows, of groups, of effects in a group, and of crossed effects."""


@routine
def _add_effects(out: Floats, loadings: Floats, places: Array, effects: Floats, count: int) -> None:
    for term in range(len(places)):
        for i in range(count):
            out[i] += loadings[term, i] * effects[places[term, i]]


@routine
def _sum_by_group(out: Floats, left: Floats, right: Floats, bounds: Positions, groups: int) -> None:
    for g in range(groups):
        # Groups are short, and two sums side by side serve them better than vectors do.
        even, odd, i, stop = 0.0, 0.0, bounds[g], bounds[g + 1]
        while i + np.uint64(1) < stop:
            even += left[i] * right[i]
            odd += left[i + np.uint64(1)] * right[i + np.uint64(1)]
            i += np.uint64(2)
        out[g] = even + odd + (left[i] * right[i] if i < stop else 0.0)


@inlined
def _sum_by_effect(
    out: Floats, values: Floats, loadings: Floats, places: Array, bounds: Positions, sizes: Sizes
) -> None:
    count, groups, size, crossed = sizes
    clear(out[size * groups :], crossed)
    for term in range(size):
        _sum_by_group(out[term * groups :], values, loadings[term], bounds, groups)
    for term in range(size, len(places)):
        for i in range(count):
            out[places[term, i]] += values[i] * loadings[term, i]


@routine
def _sweep(family: int, buffer: Floats, data: Floats, weights: Floats, by_row: Floats, count: int) -> float:
    """The family's terms where the effects have moved η by `by_row[MOVED]`. Returns Σ w·log f."""
    total = 0.0
    for start in range(0, count, BLOCK):
        length, at = min(BLOCK, count - start), np.uint64(start)
        for i in range(np.uint64(length)):
            buffer[ETA, i] = by_row[BASE, at + i] + by_row[MOVED, at + i]
            buffer[FIRST, i], buffer[SECOND, i] = data[0, at + i], data[1, at + i]
        call_address(family, length, 1, buffer)
        total += dot(weights[start:], buffer[VALUE], length)
        for term in range(len(by_row) - F1):
            multiply(by_row[F1 + term, start:], weights[start:], buffer[SLOPE + term], length)
    return total


@inlined
def _assemble(
    lower: Floats, by_row: Floats, loadings: Floats, places: Array, bounds: Positions, sizes: Sizes, absolute: bool
) -> None:
    """The lower triangle of H − I. With `absolute`, d is |f″|, which makes H positive definite."""
    count, groups, size, crossed = sizes
    to_line = np.uint64(size * groups - size)
    for line in range(size, size + crossed):
        clear(lower[line], size * groups + crossed)
    for term in range(len(places)):
        for i in range(count):
            by_row[SPARE, i] = loadings[term, i] * (abs(by_row[F2, i]) if absolute else -by_row[F2, i])
        for other in range(term + 1):
            if term < size:
                _sum_by_group(lower[term, other * groups :], by_row[SPARE], loadings[other], bounds, groups)
            else:
                for i in range(count):
                    lower[places[term, i] - to_line, places[other, i]] += by_row[SPARE, i] * loadings[other, i]


@inlined
def _factor(lower: Floats, ones: Floats, sizes: Sizes) -> float:
    """H − I becomes the Cholesky factor of H, with its diagonal inverted. Returns log|H|, or NaN."""
    _, groups, size, crossed = sizes
    nested, lines = size * groups, lower[size:]
    log_det = factor_groups(lower, size, groups, ones)
    for line in range(crossed):
        solve_groups(lower, size, groups, lines[line], FORWARD)
    return log_det + factor_lines(lines, crossed, crossed, nested)


@inlined
def _solve(lower: Floats, vector: Floats, sizes: Sizes) -> None:
    """The vector becomes H⁻¹ times itself."""
    _, groups, size, crossed = sizes
    nested = size * groups
    solve_groups(lower, size, groups, vector, FORWARD)
    for line in range(crossed):
        at = nested + line
        vector[at] = (vector[at] - dot(lower[size + line], vector, at)) * lower[size + line, at]
    for line in range(crossed - 1, -1, -1):
        at = nested + line
        vector[at] *= lower[size + line, at]
        add_multiple(vector, -vector[at], lower[size + line], at)
    solve_groups(lower, size, groups, vector, BACKWARD)


@inlined
def _invert(lower: Floats, inverse: Floats, column: Floats, sizes: Sizes) -> None:
    """H⁻¹ = L′⁻¹·L⁻¹, wherever H has entries."""
    _, groups, size, crossed = sizes
    nested, width, lines = size * groups, size * groups + crossed, inverse[size:]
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
    for k in range(count):
        out[k] *= by


@inlined
def _spread(out: Floats, inverse: Floats, loadings: Floats, places: Array, sizes: Sizes) -> None:
    """out (terms, rows) becomes H⁻¹·loadings, at each row's own places."""
    count, groups, size, _ = sizes
    to_line = np.uint64(size * groups - size)
    for term in range(len(places)):
        clear(out[term], count)
        if term < size:
            _add_effects(out[term], loadings, places[:size], inverse[term], count)
        for other in range(term + 1 if term >= size else 0):
            half = 0.5 if other == term else 1.0
            for i in range(count):
                entry = half * inverse[places[term, i] - to_line, places[other, i]]
                out[term, i] += entry * loadings[other, i]
                out[other, i] += entry * loadings[term, i]


@inlined
def _finite(value: float) -> bool:
    """Numba's `isfinite` tests x − x, which becomes zero where sums may be reordered."""
    return abs(value) < math.inf


@inlined
def _settled(step: float, last: float, iteration: int, tolerance: float) -> bool:
    """`Rule.settled`"""
    return last <= tolerance or step <= (1e-3 * tolerance if iteration else 1e-14) or last <= 2 * step <= 1e-6


@kernel
def laplace_of_fits(
    family: int,
    buffer: Floats,
    columns: Floats,
    offset: Floats,
    weights: Floats,
    index: Array,
    group_starts: Ints,
    spans: Ints,
    data: Floats,
    commons: Floats,
    coefficients: Floats,
    factors: Floats,
    crossed: int,
    tolerance: float,
    iterations: int,
    by_row: Floats,
    loadings: Floats,
    adjoints: Floats,
    places: Array,
    bounds: Positions,
    vectors: Floats,
    lower: Floats,
    inverse: Floats,
    modes: Floats,
    values: Floats,
    settled: Ints,
    gradients: Floats,
    by_local: Floats,
) -> None:
    """Fit f has the groups from `spans[f, 0]` to `spans[f, 1]`. `columns` has X and z, and `index` the crossed codes.

    `factors` (fits, terms, terms) has Λ′. The arrays from `by_row` to `inverse` are room to work in. `modes` are the
    starts, and become the modes. `values` lack the family's terms without η, and stay as they are where a fit fails.
    `gradients` (fits, columns, 1 + terms) gain the columns' products with the derivatives by η and by the loadings.
    `by_local` (fits, local, rows) gets the derivatives by the family's local data.
    """
    terms, fixed = len(places), coefficients.shape[1]
    size = terms - len(index)
    step, trial, limit = vectors[STEP], vectors[TRIAL], vectors[LIMIT]
    for fit in range(len(spans)):
        first, groups = spans[fit, 0], spans[fit, 1] - spans[fit, 0]
        begin = group_starts[first]
        count, width = group_starts[first + groups] - begin, size * groups + crossed
        sizes, mode = (count, groups, size, crossed), modes[fit]
        buffer[COMMON, 0] = commons[fit]
        if fit == 0 or first != spans[fit - 1, 0]:
            _place(places, bounds, group_starts[first:], index, sizes)
        copy(by_row[BASE], offset[begin:], count)
        add_combination(by_row[BASE], coefficients[fit], columns, begin, count)
        for term in range(terms):
            clear(loadings[term], count)
            add_combination(loadings[term], factors[fit, term], columns[fixed:], begin, count)
        _limit_steps(limit, factors[fit], places, sizes)

        # Newton's steps v ← v + H⁻¹(Σ loadings·f′ − v). The first trial is the start itself.
        clear(step, width)
        height, last, log_det = -math.inf, math.inf, math.nan
        for iteration in range(iterations + 1):
            length = 1.0
            for _ in range(_MOST_SHORTENINGS if iteration else 1):
                for k in range(width):
                    trial[k] = mode[k] + min(max(length * step[k], -limit[k]), limit[k])
                clear(by_row[MOVED], count)
                _add_effects(by_row[MOVED], loadings, places, trial, count)
                reached = (
                    _sweep(family, buffer, data[fit], weights[begin:], by_row, count) - dot(trial, trial, width) / 2
                )
                if reached >= height - 1e-10 * (1.0 + abs(height)):
                    break
                length /= 3.0
            height = reached
            copy(mode, trial, width)
            for attempt in range(2):
                _assemble(lower, by_row, loadings, places, bounds, sizes, attempt == 1)
                factored = _factor(lower, vectors[ONES], sizes)
                log_det = math.nan if attempt else factored
                if _finite(factored):
                    break
            _sum_by_effect(step, by_row[F1], loadings, places, bounds, sizes)
            add_multiple(step, -1.0, mode, width)
            _solve(lower, step, sizes)
            if not _finite(height + dot(step, step, width)):
                log_det = math.nan
                break
            longest = 0.0
            for k in range(width):
                longest = max(longest, abs(step[k]))
            if _settled(longest, last, iteration, tolerance):
                settled[fit] = 1
                break
            last = longest
        if not _finite(log_det):
            continue
        values[fit] = height - log_det / 2

        _invert(lower, inverse, vectors[COLUMN], sizes)
        _differentiate(adjoints, by_local[fit], by_row, loadings, places, bounds, lower, inverse, mode, step, sizes)
        for at in range(0, 1 + terms, PANEL):
            add_panel(gradients[fit, :, at : at + PANEL], 1.0, columns, begin, adjoints[at:], START, count)


@inlined
def _place(places: Array, bounds: Positions, starts: Ints, index: Array, sizes: Sizes) -> None:
    count, groups, size, _ = sizes
    for g in range(groups + 1):
        bounds[g] = starts[g] - starts[0]
    for term in range(size):
        for g in range(groups):
            for i in range(bounds[g], bounds[g + 1]):
                places[term, i] = term * groups + g
    for term in range(len(index)):
        codes = index[term, starts[0] :]
        for i in range(count):
            places[size + term, i] = size * groups + codes[i]


@inlined
def _limit_steps(limit: Floats, factor: Floats, places: Array, sizes: Sizes) -> None:
    """Each effect has its own limit, so that one far from its mode does not hold the others back."""
    count, groups, size, crossed = sizes
    clear(limit, size * groups + crossed)
    for term in range(len(places)):
        longest = _LONGEST_STEP / math.sqrt(dot(factor[term], factor[term], len(places)))
        for i in range(count):
            limit[places[term, i]] = longest


@inlined
def _differentiate(
    adjoints: Floats,
    by_local: Floats,
    by_row: Floats,
    loadings: Floats,
    places: Array,
    bounds: Positions,
    lower: Floats,
    inverse: Floats,
    mode: Floats,
    multiplier: Floats,
    sizes: Sizes,
) -> None:
    """`adjoints` gets the derivatives by each row's η, and then by its loadings.

    With h the variance of η, −½ log|H| has the derivative ½ hf‴ by η. The mode's score is zero, so one solve with H
    tells what flows through the mode.
    """
    count, by_eta, by_loading = sizes[0], adjoints[0], adjoints[1:]
    half_leverage, moved = by_row[LEVERAGE], by_row[MOVED]
    _spread(by_loading, inverse, loadings, places, sizes)
    clear(half_leverage, count)
    for term in range(len(places)):
        add_product(half_leverage, 0.5, loadings[term], by_loading[term], count)
    multiply(by_eta, half_leverage, by_row[F3], count)
    _sum_by_effect(multiplier, by_eta, loadings, places, bounds, sizes)
    _solve(lower, multiplier, sizes)
    clear(moved, count)
    _add_effects(moved, loadings, places, multiplier, count)
    add_multiple(by_eta, 1.0, by_row[F1], count)
    add_product(by_eta, 1.0, by_row[F2], moved, count)
    for term in range(len(places)):
        for i in range(count):
            at = places[term, i]
            through_effects = by_eta[i] * mode[at] + by_row[F1, i] * multiplier[at]
            by_loading[term, i] = by_row[F2, i] * by_loading[term, i] + through_effects
    for local in range(len(by_local)):
        at = BY_LOCAL + 3 * local
        add_multiple(by_local[local], 1.0, by_row[at], count)
        add_product(by_local[local], 1.0, by_row[at + 1], moved, count)
        add_product(by_local[local], 1.0, by_row[at + 2], half_leverage, count)
