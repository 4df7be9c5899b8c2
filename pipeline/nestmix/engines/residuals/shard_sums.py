"""The passes over a shard under a residual structure. They give what those of the linear engine do.

R's directions follow the random effects', and are its slopes ∂R at the point: V is linear in them, as in the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.fit_rows import FitRows, Varying
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.reduction import Totals
from nestmix.engines.linear.shard_sums import ShardSums
from nestmix.engines.model_rows import Models
from nestmix.engines.residuals.pattern_sums import PatternSums
from nestmix.engines.residuals.patterns import Patterns, patterns_at
from nestmix.engines.residuals.row_level import RowLevel
from nestmix.engines.residuals.series_rows import SeriesRows, series_chunks, series_rows
from nestmix.execution.parts import total
from nestmix.model.covariance_space import LevelCovariance
from nestmix.model.residuals.part import ResidualPart
from nestmix.shards.sharding import Shard

Chunk = SeriesRows | PatternSums
Versions = list[list[Chunk]]
"""By chunk, and then by version of its rows."""


@dataclass(frozen=True)
class Request:
    """A version of the rows, the levels' covariances and R's free parameters. With W, for second derivatives too."""

    version: int
    covariances: Sequence[LevelCovariance]
    part: ResidualPart
    free: Floats
    shared: Floats | None = None

    @property
    def first(self) -> int:
        """The place of R's first direction."""
        return sum(len(own.places) for own in self.covariances)

    def patterns(self, chunk: Chunk) -> list[Patterns]:
        return patterns_at(chunk.blocks, self.part, self.part.split(self.free))


def arrange_shard(shard: Shard, models: Models, varying: Varying | None) -> Versions:
    arranged: Versions = []
    for chunk, rows, series in series_chunks(shard, models):
        fit_rows = FitRows.of(chunk, rows, models.first, varying)
        versions = series_rows([fit_rows[fit] for fit in range(len(fit_rows))], series, models.first)
        arranged.append([PatternSums.of(version) if PatternSums.pay(version) else version for version in versions])
    return arranged


@np.errstate(all="ignore")
def sum_shard(chunks: Versions, requests: Sequence[Request]) -> ShardSums:
    """M and log|V| with their derivatives, with the requests first. log|V| is NaN where R is not positive definite."""
    count, width = len(requests), chunks[0][0].width
    directions = requests[0].first + requests[0].part.count
    derivatives = replace(Derivatives.of_fits(count, directions, width), bend=np.zeros((count, directions, directions)))
    sums = ShardSums(np.zeros((count, width, width)), np.zeros(count), Totals(*np.zeros((2, count))), derivatives)
    for place, request in enumerate(requests):
        of_fit = [versions[request.version] for versions in chunks]
        totals = total(chunk.totals for chunk in of_fit)
        sums.totals.count[place], sums.totals.log_precision[place] = totals.count, totals.log_precision
        try:
            sums.log_det[place] = sum(
                _add_chunk(chunk, request, sums.lower[place], derivatives[place]) for chunk in of_fit
            )
        except np.linalg.LinAlgError:
            sums.log_det[place] = derivatives.second[place] = np.nan
    return sums


def _add_chunk(chunk: Chunk, request: Request, lower: Floats, out: Derivatives) -> float:
    patterns, shared, log_det = request.patterns(chunk), request.shared, 0.0
    if isinstance(chunk, PatternSums):
        counts, moments = chunk.counts, [] if shared is None else [own @ shared.ravel() for own in chunk.products]
        for own, products in zip(patterns, chunk.products, strict=True):
            lower += (own.precision @ products).reshape(lower.shape)
            out.gram[request.first + own.places] += (own.d_precision @ products).reshape(-1, *lower.shape)
    else:
        level = RowLevel.of(chunk, patterns, request.covariances, lower)
        level.add_derivatives(request.first, shared, out)
        log_det = sum(float(own.total(own.log_det)) for own in level.levels)
        counts = tuple(own.counts(chunk.counts) for own in chunk.blocks)
        moments = [] if shared is None else level.moments(shared, [own.table for own in chunk.blocks])
    for at, own in enumerate(patterns):
        places = request.first + own.places
        log_det += float(own.log_det @ counts[at])
        out.log_det[places] += own.d_log_det @ counts[at]
        if moments and out.bend is not None:
            second, bend = own.second_order(counts[at], moments[at])
            out.second[np.ix_(places, places)] += second
            out.bend[np.ix_(places, places)] += bend
    return log_det
