"""Second derivatives through the dense block. The crossed effects are one more level, of a single group, so the
formulas are those of `linear.derivatives`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.crossed.dense_block import DenseBlock
from nestmix.engines.linear.derivatives import Derivatives


class _Directions(NamedTuple):
    """A crossed block's `span` of effects, its directions E (count, q, q), and their `places` among all directions."""

    span: slice
    matrices: Floats
    places: Ints


def through_block(
    block: DenseBlock,
    directions: Sequence[Floats],
    effects: Floats,
    scores: Floats,
    nested: Derivatives,
    shared: Floats,
) -> Derivatives:
    """Return the first and second derivatives of log|V| and M = U′V⁻¹U over [X y], once V includes the crossed effects.

    They are by the nested covariances' directions, and then by each crossed block's `directions` E (count, q, q). The
    second ones are those of log|V| + tr(W·M), with W = `shared` (fixed, fixed).

    `nested` has the derivatives where V lacks the crossed effects, over [X y, crossed Z], as whole matrices. `block`
    has the Schur complement S and the crossed effects' covariance K (Q, Q). `effects` has the crossed BLUPs of each
    column of [X y], and `scores` is Y = Z′V⁻¹[X y], both (Q, fixed). `keep` is I − SK, so that Z′V⁻¹Z = keep·S.
    """
    fixed = len(shared)
    nested_count = len(nested.log_det)
    out = Derivatives.zeros(nested_count + sum(map(len, directions)), fixed)
    ends = np.cumsum([len(of_block) for of_block in directions])
    places = np.split(np.arange(nested_count, len(out.log_det)), ends[:-1])
    crossed_blocks = [_Directions(*parts) for parts in zip(block.factor.spans, directions, places, strict=True)]
    keep = -block.schur @ block.covariance
    keep.flat[:: len(keep) + 1] += 1
    weighted = scores @ shared
    _fill_crossed(out, crossed_blocks, keep @ block.schur, scores, weighted)

    # A nested direction changes M = [fixed; beside, S], and the crossed effects are eliminated from that change.
    solved, nets = [], []
    for place, change in enumerate(nested.gram):
        schur_change, beside = change[fixed:, fixed:], change[fixed:, :fixed]
        nets.append(beside - schur_change @ effects)
        out.log_det[place] = nested.log_det[place] + np.vdot(block.covariance, schur_change)
        out.gram[place] = change[:fixed, :fixed] - beside.T @ effects - effects.T @ nets[-1]
        kept = keep @ schur_change
        kept_net = keep @ nets[-1]
        for span, matrices, crossed_places in crossed_blocks:
            size = matrices.shape[1]
            of_log_det = _diagonal_sum(kept[span], keep[span], size)
            of_gram = _diagonal_sum(kept_net[span], weighted[span], size)
            mixed = np.tensordot(matrices, of_log_det - 2 * of_gram, 2)
            out.second[crossed_places, place] = out.second[place, crossed_places] = mixed
        # K·∂S = ΛΛ′·(I − SK)·∂S
        solved.append(block.factor.times(block.factor.times(kept, transpose=True)))
    if nested_count:
        stacked, net = np.array(solved), np.array(nets)
        traces = stacked.reshape(nested_count, -1) @ stacked.transpose(0, 2, 1).reshape(nested_count, -1).T
        through_effects = np.tensordot(block.covariance @ net, net @ shared, ((1, 2), (1, 2)))
        out.second[:nested_count, :nested_count] = nested.second - traces - 2 * through_effects
    return out


def _fill_crossed(
    out: Derivatives, crossed_blocks: list[_Directions], information: Floats, scores: Floats, weighted: Floats
) -> None:
    """Write into `out` the derivatives of log|V| and M = U′V⁻¹U along the crossed covariances' directions E and F.

        ∂ log|V| = tr(E·A)      ∂M = −Y′EY      ∂²(log|V| + tr(W·M)) = tr(E·A·F·(2YWY′ − A))

    `information` is A = Z′V⁻¹Z (Q, Q). `scores` is Y = Z′V⁻¹U and `weighted` is YW, both (Q, fixed columns).
    """
    fixed = scores.shape[1]
    middle = 2 * weighted @ scores.T - information
    for span, matrices, places in crossed_blocks:
        size = matrices.shape[1]
        diagonal_sum = np.einsum("gagb->ab", _split(information[span, span], size, size))
        out.log_det[places] = np.tensordot(matrices, diagonal_sum, 2)
        by_group = scores[span].reshape(-1, size, fixed)
        out.gram[places] = [-scores[span].T @ (direction @ by_group).reshape(-1, fixed) for direction in matrices]
        for partner in crossed_blocks:
            partner_size = partner.matrices.shape[1]
            first = _split(information[span, partner.span], size, partner_size)
            second = _split(middle[span, partner.span], size, partner_size)
            moments = np.tensordot(first, second, ((0, 2), (0, 2)))
            half = np.tensordot(matrices, moments, ((1, 2), (2, 0)))
            out.second[np.ix_(places, partner.places)] = np.tensordot(half, partner.matrices, ((1, 2), (1, 2)))


def _split(matrix: Floats, rows: int, columns: int) -> Floats:
    """View a matrix made of blocks of `rows` × `columns` as (block rows, rows, block columns, columns)."""
    return matrix.reshape(-1, rows, matrix.shape[1] // columns, columns)


def _diagonal_sum(left: Floats, right: Floats, size: int) -> Floats:
    """Return the sum (size, size) of the diagonal blocks of left·right′, for `left` and `right` (groups·size, m)."""
    first, second = (side.reshape(-1, size, side.shape[1]) for side in (left, right))
    return np.asarray((first @ second.transpose(0, 2, 1)).sum(axis=0))
