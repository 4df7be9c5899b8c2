"""After the fit, under a residual structure: the scores of the top-level groups, and the predicted effects."""

import numpy as np

from nestmix.arrays import Floats, sum_by
from nestmix.engines.linear.derivatives import along, expected_squares, moments_by_level, residual_scores
from nestmix.engines.linear.reduction import totals_by_group
from nestmix.engines.linear.scores_and_effects import predicted_effects
from nestmix.engines.model_rows import Model, Rows
from nestmix.engines.residuals.arrangement import Arranged
from nestmix.engines.residuals.kernels import add_block_dots
from nestmix.engines.residuals.patterns import solved
from nestmix.engines.residuals.row_level import RowLevel
from nestmix.engines.residuals.series_rows import Series, SeriesRows, series_rows, without_top_weights
from nestmix.engines.residuals.shard_sums import Requests
from nestmix.kernels.segments import spread_dot


def group_scores(
    rows: Rows, series: Series, model: Model, requests: Requests, place: int, residual: Floats, sigma: float
) -> tuple[Floats, Floats]:
    """Return each top-level group's share of the gradient under a residual structure, before the group's weight.

    The parameters are those of the request at `place`, whose W makes log|V| + tr(W·M) have the slopes of −2ℓ.
    With r = U·`residual`, the first result is V⁻¹r/σ² (rows,), whose products with X are the coefficients' scores.
    The second (directions + 1, groups) has the scores of the effects' and of R's parameters, and then that of log σ.
    A change of log σ is one of 2Σ at every level and of 2R, so its direct score is theirs.
    """
    assert requests.shared is not None
    shared = requests.shared[place]
    tree = rows.tree
    ordered = without_top_weights(series_rows([rows], series, model)[0])
    level = RowLevel.of(ordered, requests.patterns(ordered, place), requests.levels(place))

    scores = np.zeros((requests.first + requests.parts[0].count + 1, tree.count(0)))
    _add_effect_scores(level, shared, scores)
    _add_structure_scores(level, shared, requests.first, scores)
    scores[-1] -= totals_by_group(rows, model)[0]

    through = solved(level.patterns, _left_over(level, residual)[None])[0]
    by_row = series.restored(ordered.counts * through) / sigma**2
    if model.spec.weight_kind == "precision":
        by_row = by_row * np.sqrt(rows.weights.at(tree.depth, tree))
    return by_row, scores


def _add_effect_scores(level: RowLevel, shared: Floats, scores: Floats) -> None:
    """Add the scores of the random effects' covariances to `scores` (directions + 1, top-level groups).

    With A = Z′V⁻¹Z, Y = Z′V⁻¹U and Ω extending W (`shared`), a group adds −½ tr(E·(A − YΩY′)) for a direction E.
    The last row, for log σ, takes E = 2Σ.
    """
    tree = level.rows.tree
    within = level.rows.weights.cumulative(tree)
    for depth, moments in enumerate(moments_by_level(level.reduced, level.levels, shared)):
        eliminated = level.levels[depth]
        squares = expected_squares(eliminated, moments)
        parts = -np.vstack([along(eliminated, squares) / 2, np.tensordot(eliminated.covariance.sigma, squares, 2)])
        if (weights := within[depth]) is not None:
            parts = parts * weights
        first_members = np.searchsorted(tree.starts[depth], tree.starts[0][:-1])
        scores[[*eliminated.covariance.places, -1]] += np.add.reduceat(parts, first_members, 1)


def _add_structure_scores(level: RowLevel, shared: Floats, first: int, scores: Floats) -> None:
    """Add the scores of R's parameters to `scores` (directions + 1, top-level groups), from its row `first` on.

    A block adds −½ (∂ log|R| + tr(∂(R⁻¹)·B)), where B is its residuals' second moment under W (`shared`).
    The last row, for log σ, gains tr(R⁻¹B).
    """
    rows = level.rows
    tree = level.rows.tree
    tables = [blocks.unshared_table() for blocks in rows.blocks]
    for patterns, moments in zip(level.patterns, level.moments(shared, tables), strict=True):
        blocks = patterns.blocks
        groups = tree.group_of_rows(0)[blocks.firsts]
        dots = np.zeros((tree.count(0), len(patterns.free) + 1))
        add_block_dots(blocks.table, groups, np.vstack([-patterns.d_precision / 2, patterns.precision]), moments, dots)
        for parameter, slopes in enumerate(patterns.d_log_det):
            dots[:, parameter] -= sum_by(groups, slopes[blocks.pattern] * rows.counts[blocks.firsts], len(dots)) / 2
        scores[[*(first + patterns.places), -1]] += dots.T


def _left_over(level: RowLevel, residual: Floats) -> Floats:
    """Return the conditional residuals r − Zu (rows,) in the order of time, for r = U·`residual` and the BLUPs u."""
    rows = level.rows
    count = len(rows.columns) - rows.effects
    left = residual[:count] @ rows.columns[rows.effects :]
    if rows.sparse.size:
        left = left + rows.sparse.times(residual[count:])
    scores = residual_scores(level.reduced, level.levels, residual)
    for eliminated, of_residual, starts, span in zip(level.levels, scores, rows.tree.starts, level.spans, strict=True):
        left = spread_dot(rows.columns[span], -eliminated.covariance.sigma @ of_residual, starts, left)
    return np.asarray(left)


def shard_effects(
    pieces: list[Arranged], requests: Requests, residual: Floats, sigma: Floats
) -> list[list[tuple[Floats, Floats]]]:
    """Return, for each piece of a shard, each level's BLUPs (q, groups) and their covariances (q, q, groups).

    `requests`, σ and `residual` have an entry for each sample, whose residuals are U·`residual`. Pieces that are kept
    as sums by pattern have no random effects, and give empty arrays.
    """
    effects = []
    no_crossed = np.zeros((residual.shape[1],) * 2)
    for piece in pieces:
        rows = piece.chunk
        sample = piece.fits.start
        if isinstance(rows, SeriesRows):
            reduced = rows.reduced(requests.patterns(rows, sample))
            effects.append(
                predicted_effects(reduced, requests.levels(sample), residual[sample], no_crossed, sigma[sample])
            )
        else:
            effects.append([(np.zeros((0, 0)), np.zeros((0, 0, 0)))] * len(requests.covariances))
    return effects
