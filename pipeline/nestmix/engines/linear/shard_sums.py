"""The passes over a shard's reduced rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.linear.derivatives import (
    Derivatives,
    add_derivatives,
    along,
    expected_squares,
    moments_by_level,
    residual_scores,
)
from nestmix.engines.linear.elimination import eliminate
from nestmix.engines.linear.fits import ReducedFits
from nestmix.engines.linear.reduction import Totals
from nestmix.kernels.low_rank import Symmetric
from nestmix.model.covariance_space import LevelCovariance

Chunks = list[ReducedFits]
Request = tuple[int, Sequence[LevelCovariance]]
"""One fit, and its levels' covariances."""


@dataclass(frozen=True)
class ShardSums:
    """`lower` is a triangle of M = U′V⁻¹U. Where several fits were asked for, every array has them first."""

    lower: Floats
    log_det: Floats
    totals: Totals
    derivatives: Derivatives | None


def sum_shard(
    chunks: Chunks,
    fits: Ints,
    covariances: Sequence[LevelCovariance],
    columns: int,
    differentiate: bool,
    shared: Floats | None = None,
) -> ShardSums:
    """M (fits, columns, columns) and log|V|; if asked, their first derivatives; and with W (`shared`), the second."""
    directions, count = _directions(covariances), len(fits)
    derivatives = Derivatives.of_fits(count, directions, columns) if differentiate else None
    sums = ShardSums(np.zeros((count, columns, columns)), np.zeros(count), Totals(*np.zeros((2, count))), derivatives)
    for piece in (piece for chunk in chunks for piece in chunk.pieces(fits)):
        chunk, stacked = piece.chunk, piece.last_axis
        # One fit adds in place, since the matrices of a wide model are large.
        lower = np.zeros((columns, columns, *stacked)) if stacked else sums.lower[piece.places]
        levels = eliminate(chunk, piece.covariances(covariances), lower if shared is None else None)
        if stacked:
            piece.add(lower, sums.lower)
        sums.log_det[piece.places] += sum(level.total(level.log_det) for level in levels)
        sums.totals.count[piece.places] += chunk.totals.count
        sums.totals.log_precision[piece.places] += chunk.totals.log_precision
        if derivatives:
            out = Derivatives.zeros(directions, columns, *stacked) if stacked else derivatives[piece.places]
            add_derivatives(chunk, levels, None if shared is None else piece.matrices(shared), out)
            for name in ("log_det", "gram", "second") if stacked else ():
                piece.add(getattr(out, name), getattr(derivatives, name))
    return sums


def slopes_of_shard(chunks: Chunks, request: Request, covariance: Symmetric, residual: Floats) -> Floats:
    """(2, directions): ∂ log|V| + tr(covariance·∂M), and r′·∂M·r. It is one pass, however many directions there are."""
    fit, covariances = request
    slopes = np.zeros((2, _directions(covariances)))
    for chunk in (fits[fit] for fits in chunks):
        levels = eliminate(chunk, covariances)
        passes = zip(
            levels, moments_by_level(chunk, levels, covariance), residual_scores(chunk, levels, residual), strict=True
        )
        for level, moments, scores in passes:
            squares = (scores if level.weights is None else scores * level.weights) @ scores.T
            slopes[:, level.covariance.places] += [
                along(level, level.total(expected_squares(level, moments))),
                -along(level, squares),
            ]
    return slopes


def _directions(covariances: Sequence[LevelCovariance]) -> int:
    return sum(len(level.places) for level in covariances)
