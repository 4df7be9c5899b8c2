"""The sums of a linear model whose residuals have a structure."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.fit_rows import Varying
from nestmix.engines.group_products import mirrored
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.shard_sums import ShardSums
from nestmix.engines.model_rows import Models
from nestmix.engines.residuals.scores_and_effects import group_scores, shard_effects
from nestmix.engines.residuals.series_rows import series_chunks
from nestmix.engines.residuals.shard_sums import Request, arrange_shard, sum_shard
from nestmix.estimation.batch import Batch
from nestmix.estimation.likelihood import Effects, GroupScores
from nestmix.estimation.linear_sums import NestedSums, Sums
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.model.random_part import Factors
from nestmix.model.small_matrices import outer
from nestmix.shards.sharding import Shard


class ResidualSums(NestedSums):
    """`reduced` holds rows in the order of time, which each round whitens anew."""

    @classmethod
    def of(cls, executor: Executor, batch: Batch, varying: Varying | None) -> "ResidualSums":
        arranged: Parts[Any] = executor.persist(arrange_shard, batch.shards, batch.models, varying)
        return cls(executor, arranged, batch.model.parameters.random, batch.model.working.size + 1)

    def requests(self, fits: Ints, factors: Factors, shared: Floats | None = None) -> list[Request]:
        part, levels = self.random.residual, self.space.levels(factors)
        assert part
        return [
            Request(
                fit, [level[at] for level in levels], part, factors.residual[at], None if shared is None else shared[at]
            )
            for at, fit in enumerate(fits.tolist())
        ]

    def _summed(self, fits: Ints, factors: Factors, shared: Floats | None = None) -> ShardSums:
        return self.executor.reduce(sum_shard, self.reduced, self.requests(fits, factors, shared))

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        sums = self._summed(fits, factors)
        return Sums(mirrored(sums.lower), sums.log_det, sums.totals, sums.derivatives)

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        derivatives = self._summed(fits, factors, shared).derivatives
        assert derivatives
        mirrored(derivatives.gram)
        return derivatives

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        return Effects(lazy(shard_effects, self.reduced, self.requests(fits, factors)[0], residual[0], sigma[0]))

    def scores(
        self, models: Models, factors: Factors, residual: Floats, root: Floats, sigma: Floats, chain: Floats
    ) -> Callable[[Shard], Iterator[GroupScores]]:
        shared = root @ root.mT + outer(residual, residual) / sigma[:, None, None] ** 2
        request = self.requests(np.arange(1), factors, shared)[0]
        return partial(_scores, models, request, residual[0], sigma[0], chain[0])


def _scores(
    models: Models, request: Request, residual: Floats, sigma: float, chain: Floats, shard: Shard
) -> Iterator[GroupScores]:
    for _, rows, series in series_chunks(shard, models, apart=True):
        by_row, others = group_scores(rows, series, models.first, request, residual, sigma)
        yield GroupScores(rows, by_row, chain @ others)
