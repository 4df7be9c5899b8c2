"""U′V⁻¹U and log|V| of small linear models, with what their derivatives need, one fit after another.

U has the columns of the crossed effects, then X, then y. Each group has q kept rows over [its own Z, U], and each
column of those is one vector over the groups, as `algebra_kernels` lays them out.
"""

from nestmix.arrays import Floats, Ints, Positions
from nestmix.engines.crossed.algebra_kernels import (
    FORWARD,
    PANEL,
    START,
    add_combination,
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
from nestmix.kernels.conventions import inlined, routine
from nestmix.kernels.loader import kernel

# The columns of `spans`: where a fit's groups start among the design's, the responses' and the weights'; their number.
DESIGN, RESPONSE, WEIGHTS, GROUPS = range(4)


@kernel
def split_off(basis: Floats, starts: Positions, columns: Floats, kept: Floats) -> None:
    """The columns lose their parts along each group's orthonormal basis (q, rows), and kept (columns, q, groups) gains
    their coordinates in it."""
    for column in range(len(columns)):
        for effect in range(len(basis)):
            for group in range(len(starts) - 1):
                inner = 0.0
                for i in range(starts[group], starts[group + 1]):
                    inner += basis[effect, i] * columns[column, i]
                kept[column, effect, group] += inner
                for i in range(starts[group], starts[group + 1]):
                    columns[column, i] -= inner * basis[effect, i]


@routine
def _add_group_products(out: Floats, scale: float, left: Floats, right: Floats, size: int, groups: int) -> None:
    """Each group's matrix in `out` gains scale·left·right′, for its parts of two vectors."""
    for a in range(size):
        for b in range(size):
            add_product(out[a, b * groups :], scale, left[a * groups :], right[b * groups :], groups)


@routine
def _add_lower(out: Floats, scale: float, rows: Floats, count: int) -> None:
    """A symmetric matrix gains scale·rows·rows′. Its lower triangle is read, and both are written."""
    for first in range(0, len(out), PANEL):
        add_panel(out[first:, first : first + PANEL], scale, rows[first:], START, rows[first:], START, count)
    for i in range(len(out)):
        for j in range(i):
            out[j, i] = out[i, j]


@routine
def _add_pairs(out: Floats, left: Floats, right: Floats, groups: int, reach: int) -> None:
    """out[a, b] gains the products of the rows' parts for the effects a and b: for b up to a + `reach`."""
    for a in range(len(out)):
        for b in range(min(a + reach + 1, len(out))):
            for first in range(0, out.shape[3], PANEL):
                add_panel(out[a, b, :, first : first + PANEL], 1.0, left, a * groups, right[first:], b * groups, groups)


@inlined
def _whiten(rows: Floats, loaded: Floats, blocks: Floats, factor: Floats, weights: Floats, groups: int) -> float:
    """The kept rows R have the covariance I + RΛΛ′R′. Returns the weighted sum of its log-determinants."""
    size = len(factor)
    for effect in range(size):
        clear(blocks[effect], size * groups)
    for effect in range(size):
        clear(loaded, size * groups)
        add_combination(loaded, factor[effect], rows, START, size * groups)
        _add_group_products(blocks, 1.0, loaded, loaded, size, groups)
    log_det = factor_groups(blocks, size, groups, weights)
    for column in range(len(rows)):
        solve_groups(blocks, size, groups, rows[column], FORWARD)
    return log_det


@inlined
def _eliminate_crossed(whole: Floats, factor: Floats, lines: Floats, room: Floats) -> float:
    """With LL′ = I + Λ′SΛ, the lines become L, P = whole·Λ·L′⁻¹ and Λ·L′⁻¹, and `whole` loses PP′. Returns log|LL′|."""
    crossed, columns = len(factor), len(whole)
    for effect in range(crossed):
        clear(room, columns)
        add_combination(room, factor[effect], whole, START, columns)
        for column in range(columns):
            lines[crossed + column, effect] = room[column]
        for other in range(crossed):
            lines[crossed + columns + other, effect] = factor[effect, other]
    for effect in range(crossed):
        clear(lines[effect], crossed)
        add_combination(lines[effect], factor[effect], lines[crossed:], START, crossed)
    log_det = factor_lines(lines, crossed, len(lines), START)
    _add_lower(whole, -1.0, lines[crossed:], crossed)
    return log_det


@inlined
def _through_crossed(scores: Floats, lifted: Floats, lines: Floats, room: Floats, width: int) -> None:
    """`lifted` gets the crossed columns' scores in standard units, and the other scores lose what those explain."""
    crossed, columns = lines.shape[1], len(scores)
    for effect in range(crossed):
        for other in range(crossed):
            room[other] = lines[crossed + columns + other, effect]
        clear(lifted[effect], width)
        add_combination(lifted[effect], room[:crossed], scores, START, width)
    for column in range(crossed, columns if crossed else 0):
        for effect in range(crossed):
            room[effect] = -lines[crossed + column, effect]
        add_combination(scores[column], room[:crossed], lifted, START, width)


@kernel
def sum_fits(
    design: Floats,
    responses: Floats,
    weights: Floats,
    spans: Ints,
    nested_factors: Floats,
    crossed_factors: Floats,
    moments: Floats,
    order: int,
    rows: Floats,
    scores: Floats,
    blocks: Floats,
    room: Floats,
    whole: Floats,
    lines: Floats,
    log_det: Floats,
    information: Floats,
    squares: Floats,
    fourfold: Floats,
) -> None:
    """`design` (columns, q, groups) and `responses` (q, groups) have the kept rows, and `weights` the groups' weights
    above their roots. The factors are Λ′. The arrays from `rows` to `room` are to work in.

    For a group, A = Z′V⁻¹Z and Y = Z′V⁻¹U. Outputs have the fits first, and all but `whole` and `lines` start at zero.
    Order 1: `whole` goes from the products of the rows not kept to U′V⁻¹U. `lines` are those of `_eliminate_crossed`,
    `information` = ΣA, and `squares[a, b]` = ΣY[a]′Y[b] over [X y], for b ≤ a.
    Order 2, where V lacks the crossed effects: only `squares`, over all of U, and with the `moments` Ω,
    `fourfold[c, a, b, d]` = ΣA[b, c]·(A − 2YΩY′)[d, a].
    """
    size, crossed, columns = len(responses), lines.shape[2], len(rows) - len(responses)
    for fit in range(len(spans)):
        groups = spans[fit, GROUPS]
        width, weight, root = size * groups, weights[0, spans[fit, WEIGHTS] :], weights[1, spans[fit, WEIGHTS] :]
        for a in range(size):
            for column in range(size):
                copy(rows[column, a * groups :], design[column, a, spans[fit, DESIGN] :], groups)
            for column in range(size, len(design)):
                multiply(rows[column, a * groups :], root, design[column, a, spans[fit, DESIGN] :], groups)
            multiply(rows[len(design), a * groups :], root, responses[a, spans[fit, RESPONSE] :], groups)
        log_det[fit] = _whiten(rows, room, blocks, nested_factors[fit], weight, groups)
        if order == 1:
            _add_lower(whole[fit], 1.0, rows[size:], width)
        if order == 1 and crossed:
            log_det[fit] += _eliminate_crossed(whole[fit], crossed_factors[fit], lines[fit], room)

        for column in range(len(rows)):
            for b in range(size):
                part = scores[column, b * groups :]
                multiply(part, rows[b], rows[column], groups)
                for a in range(1, size):
                    add_product(part, 1.0, rows[b, a * groups :], rows[column, a * groups :], groups)
        of_columns, lifted = scores[size:], rows
        if order == 1:
            _through_crossed(of_columns, lifted, lines[fit], room, width)
            for a in range(size):
                for b in range(a + 1):
                    total = dot(weight, scores[a, b * groups :], groups)
                    for effect in range(crossed):
                        total -= dot(lifted[effect, a * groups :], lifted[effect, b * groups :], groups)
                    information[fit, a, b] = information[fit, b, a] = total
            of_columns = of_columns[crossed:]
        else:
            for a in range(size):
                for b in range(size):
                    multiply(blocks[a, b * groups :], weight, scores[a, b * groups :], groups)
            for column in range(columns):
                clear(room, width)
                add_combination(room, moments[fit, column], of_columns, START, width)
                _add_group_products(blocks, -2.0, room, of_columns[column], size, groups)
            _add_pairs(fourfold[fit], scores, blocks, groups, size)
        _add_pairs(squares[fit], of_columns, of_columns, groups, START)
