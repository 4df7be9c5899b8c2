"""The Laplace approximation of a nested generalized model whose outer groups span the shards."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.crossed import laplace
from nestmix.engines.crossed.dense_block import DenseBlock
from nestmix.engines.crossed.split_laplace import SplitBlock, SplitLaplaceScores, weights_of_effects
from nestmix.engines.fit_rows import Varying
from nestmix.engines.linear.split_levels import split_columns
from nestmix.estimation.batch import Batch
from nestmix.estimation.crossed.laplace import DenseLaplace
from nestmix.estimation.likelihoods.likelihood import GroupScores
from nestmix.estimation.likelihoods.split_sums import SplitSums, as_group_scores
from nestmix.estimation.search.surface import Points
from nestmix.execution.executor import Executor
from nestmix.shards.sharding import Shard


class SplitLaplace(DenseLaplace):
    sums_of_working_model = SplitSums

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None = None) -> None:
        """Set up the Laplace approximation, and gather the weights of the groups that span the shards."""
        super().__init__(executor, batch, varying)
        sums, parts = executor.reduce(weights_of_effects, self._chunks, self.model)
        self._copies: Floats = sums / parts

    def copies(self, fit: int) -> Floats:
        """For each effect of a group that spans the shards, that group's weight in this fit."""
        return np.asarray(self._copies[fit])

    def block_maker(self, fit: int) -> Callable[..., DenseBlock]:
        """The constructor of this fit's curvature block over the split groups' effects, with those groups' weights."""
        return partial(SplitBlock, levels=split_columns(self.random), copies=self.copies(fit))

    def scores(self, points: Points) -> Callable[[Shard], Iterator[GroupScores]]:
        """A task that yields a shard's part of each top-level group's scores: the terms of ℓ's gradient, by group."""
        request = self.request(points.x[0])
        summit = self.settled_at(0, points.x[0])
        block = summit.curved.block()
        score = summit.curved.profile.score
        assert isinstance(block, SplitBlock)
        effects = block.factor.times(summit.mode)
        arguments = self.chunks_of(0), self.model, request, effects, block.covariance
        by_effects = self.executor.reduce(laplace.differentiate_shard, *arguments)[1]
        multiplier = block.solve(block.factor.times(by_effects, transpose=True))
        moved = block.factor.times(multiplier)
        left = np.column_stack([score + by_effects - block.schur_times(moved), score])
        slopes = block.slopes_by_effect(left, np.column_stack([summit.mode, multiplier])) / self.copies(0)
        of_levels = [slopes[:, columns].sum(axis=2) for columns in split_columns(self.random)]
        scores = SplitLaplaceScores(request, effects, block.covariance, moved, of_levels)
        chain = np.eye(self.parameters.count - self.parameters.basis.count)
        return partial(as_group_scores, scores.of_shard, self.batch.models, chain)
