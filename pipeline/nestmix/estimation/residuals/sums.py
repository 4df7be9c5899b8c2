"""The sums of a linear model whose residuals have a structure."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.fit_rows import Varying
from nestmix.engines.group_products import mirrored
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.model_rows import Models, rows_of
from nestmix.engines.residuals.arrangement import arrange_shard
from nestmix.engines.residuals.scores_and_effects import group_scores, shard_effects
from nestmix.engines.residuals.series_rows import series_chunks
from nestmix.engines.residuals.shard_sums import Requests, straight_curvature, sum_shard
from nestmix.estimation.batch import Batch
from nestmix.estimation.likelihoods.likelihood import Effects, GroupScores
from nestmix.estimation.likelihoods.linear_sums import NestedSums, Sums
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.model.random_part import Factors
from nestmix.model.small_matrices import outer
from nestmix.shards.sharding import Shard


class ResidualSums(NestedSums):
    """`reduced` holds rows in the order of time, which each round whitens anew."""

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None) -> None:
        arranged: Parts[Any] = executor.persist(arrange_shard, batch.shards, batch.models, varying)
        super().__init__(executor, arranged, batch.models.parameters.random, batch.model.working.size + 1)

    def requests(self, fits: Ints, factors: Factors, shared: Floats | None = None) -> Requests:
        parts = [self.random.residual_of(fit) for fit in fits.tolist()]
        return Requests(fits, self.space.levels(factors), parts, factors.residual, shared)

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        sums = self.executor.reduce(sum_shard, self.reduced, self.requests(fits, factors), self.columns)
        return Sums(mirrored(sums.lower), sums.log_det, sums.totals, sums.derivatives)

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        requests = self.requests(fits, factors, shared)
        derivatives = self.executor.reduce(sum_shard, self.reduced, requests, self.columns).derivatives
        assert derivatives
        mirrored(derivatives.gram)
        return derivatives

    def straight_curvature(self, fits: Ints, factors: Factors, directions: Floats) -> Floats:
        requests = self.requests(fits, factors)
        return mirrored(self.executor.reduce(straight_curvature, self.reduced, requests, directions, self.columns))

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        return Effects(lazy(shard_effects, self.reduced, self.requests(fits, factors), residual, sigma))

    def scores(
        self, models: Models, factors: Factors, residual: Floats, root: Floats, sigma: Floats, chain: Floats
    ) -> Callable[[Shard], Iterator[GroupScores]]:
        shared = root @ root.mT + outer(residual, residual) / sigma[:, None, None] ** 2
        return partial(_scores, models, self.requests(np.arange(len(models)), factors, shared), residual, sigma, chain)


def _scores(
    models: Models, requests: Requests, residual: Floats, sigma: Floats, chain: Floats, shard: Shard
) -> Iterator[GroupScores]:
    def of_sample(sample: int) -> Iterator[GroupScores]:
        model = models[sample]
        for _, rows, series in series_chunks(shard.sample(sample), Models.of(model), apart=True):
            by_row, others = group_scores(rows, series, model, requests, sample, residual[sample], sigma[sample])
            yield GroupScores(rows, by_row, chain[sample] @ others)

    if len(models) == 1:
        yield from of_sample(0)
    else:
        each = [(scores.by_row, scores.others) for sample in range(len(models)) for scores in of_sample(sample)]
        yield GroupScores(rows_of(shard, models), *map(np.hstack, zip(*each, strict=True)))
