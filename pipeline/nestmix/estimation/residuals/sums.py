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
    """U′V⁻¹U and log|V| under a residual structure. `reduced` holds rows in the order of time, which each pass whitens
    anew.
    """

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None) -> None:
        """Arrange each shard's rows in series, in the order of time, and keep them for every evaluation."""
        arranged: Parts[Any] = executor.persist(arrange_shard, batch.shards, batch.models, varying)
        super().__init__(executor, arranged, batch.models.parameters.random, batch.model.working.size + 1)

    def requests(self, fits: Ints, factors: Factors, shared: Floats | None = None) -> Requests:
        """Bundle what a shard needs for these fits: the effects' covariances, the residual structures, and `shared`,
        the W of the second derivatives ∂² tr(W·U′V⁻¹U), if those are wanted.
        """
        parts = [self.random.residual_of(fit) for fit in fits.tolist()]
        return Requests(fits, self.space.levels(factors), parts, factors.residual, shared)

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        """M = U′V⁻¹U and log|V| with first derivatives, for U = [X y] and a V that includes the residual structure."""
        sums = self.executor.reduce(sum_shard, self.reduced, self.requests(fits, factors), self.columns)
        return Sums(mirrored(sums.lower), sums.log_det, sums.totals, sums.derivatives)

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        """∂M and ∂²(log|V| + tr(W·M)) by the effects' and residuals' parameters, for M = U′V⁻¹U and W = `shared`."""
        requests = self.requests(fits, factors, shared)
        derivatives = self.executor.reduce(sum_shard, self.reduced, requests, self.columns).derivatives
        assert derivatives
        mirrored(derivatives.gram)
        return derivatives

    def straight_curvature(self, fits: Ints, factors: Factors, directions: Floats) -> Floats:
        """½ Σ ∂²(U′V⁻¹U) as the residual covariance moves straight along each of `directions`, for Kenward-Roger."""
        requests = self.requests(fits, factors)
        return mirrored(self.executor.reduce(straight_curvature, self.reduced, requests, directions, self.columns))

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        """Each shard's BLUPs and covariances under the residual structure, lazily. `residual` gives y − Xγ from U."""
        return Effects(lazy(shard_effects, self.reduced, self.requests(fits, factors), residual, sigma))

    def scores(
        self, models: Models, factors: Factors, residual: Floats, root: Floats, sigma: Floats, chain: Floats
    ) -> Callable[[Shard], Iterator[GroupScores]]:
        """A task that yields a shard's scores by top-level group under the residual structure, for robust errors."""
        shared = root @ root.mT + outer(residual, residual) / sigma[:, None, None] ** 2
        return partial(_scores, models, self.requests(np.arange(len(models)), factors, shared), residual, sigma, chain)


def _scores(
    models: Models, requests: Requests, residual: Floats, sigma: Floats, chain: Floats, shard: Shard
) -> Iterator[GroupScores]:
    """Yield the top-level groups' scores under a residual structure: by chunk of a shard, or for a whole stack.

    `residual` gives y − Xγ from U = [X y], and `chain` takes the scores of the covariance directions and log σ to those
    of the parameters. Both have the samples on their first axis.
    """

    def of_sample(sample: int) -> Iterator[GroupScores]:
        """Yield one sample's scores by top-level group, for each chunk of its series."""
        model = models[sample]
        for _, rows, series in series_chunks(shard.sample(sample), Models.of(model), apart=True):
            by_row, others = group_scores(rows, series, model, requests, sample, residual[sample], sigma[sample])
            yield GroupScores(rows, by_row, chain[sample] @ others)

    if len(models) == 1:
        yield from of_sample(0)
    else:
        parts = [(scores.by_row, scores.others) for sample in range(len(models)) for scores in of_sample(sample)]
        yield GroupScores(rows_of(shard, models), *map(np.hstack, zip(*parts, strict=True)))
