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
    """As the linear engine's, for the request at `place`. Its W gives the deviance's slopes: −2 times the scores.

    A change of log σ is one of 2Σ at every level and of 2R, so its direct score is theirs.
    """
    assert requests.shared is not None
    shared = requests.shared[place]
    own = without_top_weights(series_rows([rows], series, model)[0])
    level, tree = RowLevel.of(own, requests.patterns(own, place), requests.levels(place)), rows.tree
    scores, within = (
        np.zeros((requests.first + requests.parts[0].count + 1, tree.count(0))),
        own.weights.cumulative(tree),
    )
    for at, moments in enumerate(moments_by_level(level.reduced, level.levels, shared)):
        eliminated, weights = level.levels[at], within[at]
        squares = expected_squares(eliminated, moments)
        parts = -np.vstack([along(eliminated, squares) / 2, np.tensordot(eliminated.covariance.sigma, squares, 2)])
        first = np.searchsorted(tree.starts[at], tree.starts[0][:-1])
        scores[[*eliminated.covariance.places, -1]] += np.add.reduceat(
            parts if weights is None else parts * weights, first, 1
        )
    tables = [blocks.apart() for blocks in own.blocks]
    for patterns, pairs in zip(level.patterns, level.moments(shared, tables), strict=True):
        blocks = patterns.blocks
        groups, dots = tree.group_of_rows(0)[blocks.firsts], np.zeros((tree.count(0), len(patterns.free) + 1))
        add_block_dots(blocks.table, groups, np.vstack([-patterns.d_precision / 2, patterns.precision]), pairs, dots)
        for at, slopes in enumerate(patterns.d_log_det):
            dots[:, at] -= sum_by(groups, slopes[blocks.pattern] * own.counts[blocks.firsts], len(dots)) / 2
        scores[[*(requests.first + patterns.places), -1]] += dots.T
    scores[-1] -= totals_by_group(rows, model)[0]
    by_row = series.restored(own.counts * solved(level.patterns, _left_over(level, residual)[None])[0]) / sigma**2
    return by_row * np.sqrt(
        rows.weights.at(tree.depth, tree)
    ) if model.spec.weight_kind == "precision" else by_row, scores


def _left_over(level: RowLevel, residual: Floats) -> Floats:
    """What the predicted effects leave of U·`residual`."""
    rows = level.rows
    count = len(rows.columns) - rows.effects
    left = residual[:count] @ rows.columns[rows.effects :] + (
        rows.sparse.times(residual[count:]) if rows.sparse.size else 0
    )
    scores = residual_scores(level.reduced, level.levels, residual)
    for own, found, starts, span in zip(level.levels, scores, rows.tree.starts, level.spans, strict=True):
        left = spread_dot(rows.columns[span], -own.covariance.sigma @ found, starts, left)
    return np.asarray(left)


def shard_effects(
    pieces: list[Arranged], requests: Requests, residual: Floats, sigma: Floats
) -> list[list[tuple[Floats, Floats]]]:
    """There is a request for each sample."""
    effects, none = [], np.zeros((residual.shape[1],) * 2)
    for piece in pieces:
        rows, sample = piece.chunk, piece.fits.start
        if isinstance(rows, SeriesRows):
            reduced = rows.reduced(requests.patterns(rows, sample))
            effects.append(predicted_effects(reduced, requests.levels(sample), residual[sample], none, sigma[sample]))
        else:
            effects.append([(np.zeros((0, 0)), np.zeros((0, 0, 0)))] * len(requests.covariances))
    return effects
