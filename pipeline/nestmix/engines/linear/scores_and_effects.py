"""After the fit, group by group: the scores of the top-level groups, and the predicted effects."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.fit_rows import FitRows
from nestmix.engines.group_products import GroupProducts
from nestmix.engines.linear.derivatives import along, expected_squares, moments_by_level, residual_scores
from nestmix.engines.linear.elimination import Eliminated, eliminate
from nestmix.engines.linear.fits import Piece, ReducedFits
from nestmix.engines.linear.reduction import Reduced, reduce_versions, totals_by_group
from nestmix.engines.model_rows import Model, Rows
from nestmix.kernels.low_rank import Symmetric
from nestmix.kernels.segments import spread_dot
from nestmix.kernels.stacks import apply, product, transposed
from nestmix.model.covariance_space import LevelCovariance
from nestmix.model.random_part import consecutive


def group_scores(
    rows: Rows,
    model: Model,
    covariances: Sequence[LevelCovariance],
    residual: Floats,
    restriction: Floats,
    sigma: float,
    second_moments: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Each top-level group's share of the gradient, before its own weight.

    U·`residual` are the residuals r. Under REML, `restriction` is (X′V⁻¹X)⁻¹ over U's columns, and otherwise zero.
    Returns V⁻¹r/σ² by row, whose products with X are the coefficients' scores; and (directions + 1, groups), the
    scores of φ and then log σ's direct one. Where U has the effects of outer levels, `second_moments` is the
    restriction with their covariance added.
    """
    tree, chunk, count = rows.tree, reduce_versions([rows], model)[0], len(rows.x.dense)
    levels, within = eliminate(chunk, covariances), rows.weights.replaced(0, None).cumulative(tree)
    left = rows.y + rows.x.times(np.delete(residual, count))
    scores = np.zeros((sum(len(own.places) for own in covariances) + 1, tree.count(0)))
    by_level = moments_by_level(chunk, levels, restriction if second_moments is None else second_moments)
    passes = zip(levels, by_level, residual_scores(chunk, levels, residual), strict=True)
    for level, ((own, moments, found), span) in enumerate(
        zip(passes, consecutive([own.size for own in levels]), strict=True)
    ):
        effects = own.covariance.sigma @ found
        left = spread_dot(rows.z[span], -effects, tree.starts[level], left)
        excess = found[:, None] * found / sigma**2 - expected_squares(own, moments)
        # r′V⁻¹r = Σ w·e² + Σ s′Σs, with e what the predicted effects leave of r.
        by_scale = (found * effects).sum(axis=0) / sigma**2 - (_explained(own, restriction) if model.spec.reml else 0)
        parts, first = (
            np.vstack([along(own, excess) / 2, by_scale]),
            np.searchsorted(tree.starts[level], tree.starts[0][:-1]),
        )
        scores[[*own.covariance.places, -1]] += np.add.reduceat(
            parts if within[level] is None else parts * within[level], first, 1
        )
    squares = left**2 / sigma**2
    if model.spec.reml:
        squares += rows.x.quadratic(np.delete(np.delete(restriction, count, 0), count, 1))
    weights = 1.0 if within[-1] is None else within[-1]
    scores[-1] += tree.row_sums(weights * squares, 0) - totals_by_group(rows, model)[0]
    return weights * left / sigma**2, scores


def scores_of_samples(
    fit_rows: FitRows,
    model: Model,
    covariances: Sequence[LevelCovariance],
    residual: Floats,
    root: Floats,
    sigma: Floats,
) -> tuple[Floats, Floats]:
    """`group_scores` for a stack, with the samples first in every argument, and restriction = root·root′.

    In the columns [X·root, r/σ], every sample has the same coefficients, restriction and σ.
    """
    rows, runs = fit_rows.rows, fit_rows.runs
    combinations = np.concatenate([root, (residual / sigma[:, None])[..., None]], axis=2)
    mixed = runs.matrices(combinations.mT) @ np.vstack([rows.x.dense, rows.y])
    rows, last = replace(rows, x=replace(rows.x, dense=mixed[:-1]), y=mixed[-1]), np.eye(len(mixed))[-1]
    levels = [
        replace(level, factor=runs.matrices(level.factor), sigma=runs.matrices(level.sigma)) for level in covariances
    ]
    by_row, others = group_scores(rows, model, levels, last, np.diag(1 - last), 1.0)
    return by_row / runs.spread(sigma, len(by_row)), others


def _explained(own: Eliminated, restriction: Floats) -> Floats:
    """tr(K·C·restriction·C′), by which a group's effects lower tr(restriction·X′V⁻¹X). C is Z′V⁻¹U before they go."""
    dense = product(transposed(own.rows[:, : own.size]), own.rows[:, own.size + own.above :])
    coupling = GroupProducts(dense, own.coupling, own.cells)
    return np.asarray((own.conditional * coupling.times(restriction).dots(coupling)).sum(axis=(0, 1)))


def predicted_effects(
    chunk: Reduced, covariances: Sequence[LevelCovariance], residual: Floats, crossed: Symmetric, sigma: float
) -> list[tuple[Floats, Floats]]:
    """For each level, the effects' means Σs (q, groups) and covariances σ²(K + SΩS′) given the estimates.

    `crossed` is the crossed effects' covariance over U's columns, relative to σ².
    """
    levels, effects = eliminate(chunk, covariances), []
    passes = zip(
        levels, moments_by_level(chunk, levels, crossed), residual_scores(chunk, levels, residual), strict=True
    )
    for own, moments, scores in passes:
        covariance = own.conditional
        if own.above or own.cells:
            covariance = covariance + moments.after(own.regression).dots(own.regression)
        effects.append((own.covariance.sigma @ scores, sigma**2 * covariance))
    return effects


def effects_beside_shared(
    chunks: list[ReducedFits], asked: Sequence[tuple[int, list[LevelCovariance], Floats, Symmetric, float]]
) -> list[list[tuple[Floats, Floats]]]:
    """`predicted_effects` of a shard. Each of `asked` has a fit, and then the other arguments."""
    return [predicted_effects(chunk[request[0]], *request[1:]) for chunk in chunks for request in asked]


def effects_of_piece(
    piece: Piece, covariances: Sequence[LevelCovariance], residual: Floats, sigma: Floats
) -> list[tuple[Floats, Floats]]:
    """`predicted_effects` without crossed factors, with the fits first in every argument."""
    chunk, runs, levels = piece.chunk, piece.chunk.fits, piece.covariances(covariances)
    residual, sigma, count = residual[piece.places], sigma[piece.places], residual.shape[1]
    if runs is None:
        return predicted_effects(chunk, levels, residual, np.zeros((count, count)), float(sigma))
    # With the residuals as the only column of U, every fit has the same coefficient.
    kept = []
    for rows in chunk.kept:
        residuals = apply(rows[:, -count:], runs.spread(residual, rows.shape[2]))
        kept.append(np.concatenate([rows[:, :-count], residuals[:, None]], axis=1))
    chunk = replace(chunk, kept=tuple(kept), gram=np.zeros((1, 1)))
    effects = predicted_effects(chunk, levels, np.ones(1), np.zeros((1, 1)), 1.0)
    return [(means, spreads * runs.spread(sigma**2, means.shape[1])) for means, spreads in effects]
