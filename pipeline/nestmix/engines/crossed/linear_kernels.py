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
    """Project each group's orthonormal `basis` (q, rows) out of `columns` (columns, rows), in place.

    `kept` (columns, q, groups) gains the columns' coordinates in the basis. Group g has the rows starts[g] to starts[g
    + 1].
    """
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
    """Add scale·left·right′, an outer product of q-vectors, to every group's q × q matrix in `out` (q, q·groups).

    q is `size`. Entry a of group g lies at a·groups + g, in the vectors and in each row of `out`.
    """
    for a in range(size):
        for b in range(size):
            add_product(out[a, b * groups :], scale, left[a * groups :], right[b * groups :], groups)


@routine
def _add_lower(out: Floats, scale: float, rows: Floats, count: int) -> None:
    """Add scale·rows·rows′, over the first `count` columns of `rows`, to the symmetric matrix `out`.

    Its lower triangle is read, and both are written.
    """
    for first in range(0, len(out), PANEL):
        add_panel(out[first:, first : first + PANEL], scale, rows[first:], START, rows[first:], START, count)
    for i in range(len(out)):
        for j in range(i):
            out[j, i] = out[i, j]


@routine
def _add_pairs(out: Floats, left: Floats, right: Floats, groups: int, reach: int) -> None:
    """Add to `out` (q, q, m, n) the sums over the groups of products of two sets of vectors. For b up to a + `reach`,

    out[a, b, i, j] += Σ over groups g of left[i, a·groups + g] · right[j, b·groups + g]
    """
    for a in range(len(out)):
        for b in range(min(a + reach + 1, len(out))):
            for first in range(0, out.shape[3], PANEL):
                add_panel(out[a, b, :, first : first + PANEL], 1.0, left, a * groups, right[first:], b * groups, groups)


@inlined
def _whiten(rows: Floats, loaded: Floats, blocks: Floats, factor: Floats, weights: Floats, groups: int) -> float:
    """Whiten every group's q kept rows in place by their covariance V = I + RΛΛ′R′, and return Σ weight·log|V|.

    `rows` (columns, q·groups) runs over [Z U], and R is its Z part. It becomes L⁻¹·rows, with LL′ = V. `factor` (q, q)
    is Λ′. `blocks` gets the factors L, and `loaded` is working space.
    """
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
    """Eliminate the Q crossed effects from `whole` = U′V⁻¹U (columns, columns) in place, and return log|I + Λ′SΛ|.

    The crossed columns come first in U, S is their block of `whole`, and `factor` (Q, Q) is their Λ′. With LL′ = I +
    Λ′SΛ, `lines` (Q + columns + Q, Q) gets L, then P = whole·Λ·L′⁻¹, then Λ·L′⁻¹, and `whole` loses PP′. `room` is
    working space.
    """
    crossed = len(factor)
    columns = len(whole)
    for effect in range(crossed):
        clear(room, columns)
        add_combination(room, factor[effect], whole, START, columns)
        for column in range(columns):
            lines[crossed + column, effect] = room[column]
        for row in range(crossed):
            lines[crossed + columns + row, effect] = factor[effect, row]
    for effect in range(crossed):
        clear(lines[effect], crossed)
        add_combination(lines[effect], factor[effect], lines[crossed:], START, crossed)
    log_det = factor_lines(lines, crossed, len(lines), START)
    _add_lower(whole, -1.0, lines[crossed:], crossed)
    return log_det


@inlined
def _through_crossed(scores: Floats, lifted: Floats, lines: Floats, room: Floats, width: int) -> None:
    """Correct the groups' scores Z′V⁻¹[X y] for the crossed effects, in place.

    `scores` (columns, width = q·groups) runs over [crossed Z, X, y], for V without the crossed effects. `lines` stacks
    L, P and Λ·L′⁻¹, where LL′ = I + Λ′SΛ and P = U′V⁻¹(crossed Z)·Λ·L′⁻¹. `lifted` (Q, width) gets L⁻¹Λ′ times the
    crossed columns' scores, and the other scores lose P·lifted. `room` is working space.
    """
    crossed = lines.shape[1]
    columns = len(scores)
    for effect in range(crossed):
        for row in range(crossed):
            room[row] = lines[crossed + columns + row, effect]
        clear(lifted[effect], width)
        add_combination(lifted[effect], room[:crossed], scores, START, width)
    if not crossed:
        return
    for column in range(crossed, columns):
        for effect in range(crossed):
            room[effect] = -lines[crossed + column, effect]
        add_combination(scores[column], room[:crossed], lifted, START, width)


@inlined
def _load_rows(
    rows: Floats, design: Floats, responses: Floats, root: Floats, first_design: int, first_response: int, groups: int
) -> None:
    """Copy one fit's kept rows over [Z, crossed Z, X, y] into `rows` (columns, q·groups).

    They come from `design` (columns − 1, q, all groups) and `responses` (q, all groups), from the given groups on. All
    but Z are multiplied by `root` (groups,), the square roots of the groups' weights.
    """
    size = len(responses)
    for a in range(size):
        for column in range(size):
            copy(rows[column, a * groups :], design[column, a, first_design:], groups)
        for column in range(size, len(design)):
            multiply(rows[column, a * groups :], root, design[column, a, first_design:], groups)
        multiply(rows[len(design), a * groups :], root, responses[a, first_response:], groups)


@inlined
def _products_with_z(scores: Floats, rows: Floats, size: int, groups: int) -> None:
    """Set `scores` to each group's Z′V⁻¹[Z U], from its whitened `rows`, whose first q = `size` columns are Z.

    Both are (columns, q·groups), with entry a of group g at a·groups + g.
    """
    for column in range(len(rows)):
        for b in range(size):
            part = scores[column, b * groups :]
            multiply(part, rows[b], rows[column], groups)
            for a in range(1, size):
                add_product(part, 1.0, rows[b, a * groups :], rows[column, a * groups :], groups)


@inlined
def _sum_information(out: Floats, scores: Floats, lifted: Floats, weights: Floats, crossed: int, groups: int) -> None:
    """Set `out` (q, q) to the weighted sum of the groups' Z′V⁻¹Z, where V includes the crossed effects.

    The first q rows of `scores` (…, q·groups) have it for V without them. The first `crossed` rows of `lifted` have the
    groups' whitened products with the crossed effects, whose squares are taken off.
    """
    for a in range(len(out)):
        for b in range(a + 1):
            total = dot(weights, scores[a, b * groups :], groups)
            for effect in range(crossed):
                total -= dot(lifted[effect, a * groups :], lifted[effect, b * groups :], groups)
            out[a, b] = out[b, a] = total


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
    """Compute U′V⁻¹U and log|V|, and the sums that their derivatives need, for each fit of a batch of small linear
    models.

    U is [crossed Z, X, y]. `design` (columns, q, groups) and `responses` (q, groups) have each group's QR-reduced rows,
    and `weights` (2, groups) the groups' weights above their roots. `spans` (fits, 4) says where each fit's groups lie
    in those. The factors are each fit's Λ′. The arrays from `rows` to `room` are working space.

    For a group, A = Z′V⁻¹Z and Y = Z′V⁻¹U. Outputs have the fits first, and `squares` and `fourfold` start at zero.
    `log_det` gets log|V|.

    Order 1: `whole` goes from the products of the rows not kept to U′V⁻¹U. `lines` are those of `_eliminate_crossed`,
    `information` = ΣA, and `squares[a, b]` = ΣY[a]′Y[b] over [X y], for b ≤ a.

    Order 2, where V lacks the crossed effects: only `squares`, over all of U, and with the `moments` Ω, `fourfold[c, a,
    b, d]` = ΣA[b, c]·(A − 2YΩY′)[d, a].
    """
    size = len(responses)
    crossed = lines.shape[2]
    columns = len(rows) - len(responses)
    for fit in range(len(spans)):
        groups = spans[fit, GROUPS]
        width = size * groups
        weight = weights[0, spans[fit, WEIGHTS] :]
        root = weights[1, spans[fit, WEIGHTS] :]
        _load_rows(rows, design, responses, root, spans[fit, DESIGN], spans[fit, RESPONSE], groups)
        log_det[fit] = _whiten(rows, room, blocks, nested_factors[fit], weight, groups)
        if order == 1:
            _add_lower(whole[fit], 1.0, rows[size:], width)
        if order == 1 and crossed:
            log_det[fit] += _eliminate_crossed(whole[fit], crossed_factors[fit], lines[fit], room)

        _products_with_z(scores, rows, size, groups)
        of_columns = scores[size:]
        lifted = rows
        if order == 1:
            _through_crossed(of_columns, lifted, lines[fit], room, width)
            _sum_information(information[fit], scores, lifted, weight, crossed, groups)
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
