"""The sums of a nested linear model whose outer groups span the shards: a pass, and then those groups' elimination."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.group_products import mirrored
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.scores_and_effects import effects_beside_shared
from nestmix.engines.linear.shard_sums import Chunks, ShardSums, sum_shard
from nestmix.engines.linear.split_levels import (
    EliminatedLevel,
    SplitLevel,
    eliminate_split,
    moments_by_split_level,
    split_columns,
    weights_of_shard,
)
from nestmix.engines.linear.split_scores import SplitScores
from nestmix.engines.model_rows import Models, Rows
from nestmix.estimation.likelihoods.likelihood import Effects, GroupScores
from nestmix.estimation.likelihoods.linear_sums import NestedSums, Sums
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.model.covariance_space import CovarianceSpace
from nestmix.model.random_part import Factors, RandomPart
from nestmix.shards.sharding import Shard


class SplitSums(NestedSums):
    """The split levels' effects are further columns of U in the shards, and are eliminated from the total."""

    def __init__(self, executor: Executor, reduced: Parts[Chunks], random: RandomPart, columns: int) -> None:
        """Lay out the columns of the effects whose groups span the shards, and gather those groups' weights."""
        super().__init__(executor, reduced, random, columns)
        self._columns = split_columns(random)
        self._width = columns + sum(of_level.size for of_level in self._columns)
        self.together = max(executor.task_memory // (64 * self._width**2 * (self.space.count + 1)), 1)
        self._weights = [sums / parts for sums, parts in executor.reduce(weights_of_shard, reduced, self._columns)]
        self._declared = CovarianceSpace(replace(random, structure=random.structure.as_declared()))

    def _pass(self, fits: Ints, factors: Factors, differentiate: bool, shared: Floats | None = None) -> ShardSums:
        """Sum U′V⁻¹U and log|V| over the shards, with the split groups' Z as further columns of U, not yet in V.

        With `differentiate` it adds their derivatives, and with Ω = `shared` also ∂²(log|V| + tr(Ω·U′V⁻¹U)).
        """
        levels = self.space.levels(factors)
        return self.executor.reduce(sum_shard, self.reduced, fits, levels, self._width, differentiate, shared)

    def _eliminated(self, fits: Ints, factors: Factors, sums: ShardSums | None = None) -> list[EliminatedLevel]:
        """Eliminate the split levels' effects from the shards' `sums`, or from a new pass.

        The outermost level is first.
        """
        levels = [
            SplitLevel(self.columns + columns, weights[fits], covariance.sigma, covariance.directions)
            for columns, weights, covariance in zip(
                self._columns, self._weights, self._declared.levels(factors), strict=False
            )
        ]
        return eliminate_split(levels, mirrored((sums or self._pass(fits, factors, False)).lower))

    def _derivatives(self, levels: list[EliminatedLevel], sums: ShardSums, moments: list[Floats] | None) -> Derivatives:
        """Carry the shards' derivatives of U′V⁻¹U and log|V| through the eliminated split `levels`, inner first.

        Second derivatives need `moments`, the Ω over the columns that remain after each level.
        """
        derivatives = sums.derivatives
        assert derivatives
        mirrored(derivatives.gram)
        for index, level in reversed(list(enumerate(levels))):
            derivatives = level.derivatives(derivatives, moments[index] if moments else None)
        # In `space`, the directions of the split levels come last.
        order = np.roll(np.arange(self.space.count), self.space.nested)
        return Derivatives(
            derivatives.log_det[:, order], derivatives.gram[:, order], derivatives.second[:, order[:, None], order]
        )

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        """M = U′V⁻¹U and log|V| with first derivatives: a pass over the shards, then the split levels' elimination."""
        sums = self._pass(fits, factors, True)
        levels = self._eliminated(fits, factors, sums)
        log_det = sums.log_det + sum(level.log_det for level in levels)
        return Sums(levels[0].gram, log_det, sums.totals, self._derivatives(levels, sums, None))

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        """∂M and ∂²(log|V| + tr(W·M)) for M = U′V⁻¹U and W = `shared`, in two passes over the shards."""
        levels = self._eliminated(fits, factors)
        moments = moments_by_split_level(levels, shared)
        return self._derivatives(levels, self._pass(fits, factors, True, moments[-1]), moments)

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        """One fit's BLUPs and covariances: the split levels' at once, and given those, each shard's lazily."""
        levels = self._eliminated(fits, factors)
        lifted = residual[..., None]
        for level in levels:
            lifted = level.lifted(lifted)
        moments = moments_by_split_level(levels, np.zeros((1, self.columns, self.columns)))[-1][0]
        request = int(fits[0]), self.space.levels(factors[0]), lifted[0, :, 0], moments, float(sigma[0])
        shared = slice(self.columns, None)
        of_split = -lifted[0, shared, 0], sigma[0] ** 2 * moments[shared, shared]
        return Effects(lazy(effects_beside_shared, self.reduced, [request]), (of_split,))

    def scores(
        self, models: Models, factors: Factors, residual: Floats, root: Floats, sigma: Floats, chain: Floats
    ) -> Callable[[Shard], Iterator[GroupScores]]:
        """A task that yields a shard's part of each top-level group's scores, for one fit whose groups span shards."""
        levels = self._eliminated(np.zeros(1, np.int64), factors)
        scores = SplitScores.of(levels, self.space.levels(factors[0]), residual[0], root[0], float(sigma[0]))
        return partial(as_group_scores, scores.of_shard, models, chain[0])


def as_group_scores(
    of_shard: Callable[[Shard, Models], Iterator[tuple[Rows, Floats, Floats]]],
    models: Models,
    chain: Floats,
    shard: Shard,
) -> Iterator[GroupScores]:
    """Yield the scores that `of_shard` finds in a shard, with `chain` taking the variances' to the parameters'."""
    for rows, by_row, others in of_shard(shard, models):
        yield GroupScores(rows, by_row, chain @ others)
