"""The sums of a linear model with crossed effects: passes over the shards, with the block between them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.crossed.block_derivatives import through_block
from nestmix.engines.crossed.dense_block import Block, CrossedFactor, DenseBlock, dense_size
from nestmix.engines.group_products import mirrored
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.reduction import Totals
from nestmix.engines.linear.scores_and_effects import effects_beside_shared
from nestmix.engines.linear.shard_sums import slopes_of_shard, sum_shard
from nestmix.estimation.likelihoods.likelihood import Effects
from nestmix.estimation.likelihoods.linear_sums import LinearSums, Sums
from nestmix.execution.parts import lazy
from nestmix.kernels.low_rank import Symmetric
from nestmix.model.random_part import Factors

B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class Solved(Generic[B]):
    """Of one fit. For each fixed column as a response: its crossed effects Λv, v, and its scores Z′V⁻¹U."""

    fit: int
    factors: Factors
    block: B
    effects: Floats
    standardized: Floats
    scores: Floats
    sums: Sums

    def lifted(self, combinations: Floats) -> Floats:
        """Combinations of the fixed columns, less their crossed effects."""
        return np.concatenate([combinations, -self.effects @ combinations])


class BlockSums(LinearSums, Generic[B]):
    """What is the same however the block is solved. The fits come one at a time."""

    _last: Solved[B] | None = None

    @abstractmethod
    def solve(self, fit: int, factors: Factors) -> Solved[B]:
        """`factors` has a first axis of length 1."""

    @abstractmethod
    def moments(self, solved: Solved[B], root: Floats) -> Symmetric:
        """W over all of U: the lifted root·root′, and the crossed effects' covariance."""

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        if not factors.valid[0]:
            unknown = np.full(1, np.nan)
            return Sums(np.full((1, self.columns, self.columns), np.nan), unknown, Totals(unknown, unknown), None)
        return self.solved(fits, factors).sums

    @np.errstate(all="ignore")
    def solved(self, fits: Ints, factors: Factors) -> Solved[B]:
        """The last one is kept, since its slopes, information and effects are asked for next."""
        (fit,), last = fits.tolist(), self._last
        if not (last and last.fit == fit and all(map(np.array_equal, last.factors.values, factors.values))):
            self._last = last = None
        self._last = last or self.solve(fit, factors)
        return self._last

    def slopes(
        self, fits: Ints, factors: Factors, sums: Sums, residual: Floats, root: Floats, parameters: int
    ) -> Floats:
        if not np.isfinite(sums.log_det[0]):
            return np.full((2, 1, parameters), np.nan)
        solved = self.solved(fits, factors)
        request = (solved.fit, self.space.levels(factors[0]))
        moments, lifted = self.moments(solved, root[0]), solved.lifted(residual[0])
        nested = self.executor.reduce(slopes_of_shard, self.reduced, request, moments, lifted)
        slopes = nested @ self.space.jacobian(factors[0], parameters)[: self.space.nested]
        for slope, side in zip(slopes, (root[0], residual.T), strict=True):
            # ∂M = −Y′·∂Λ·v and its transpose.
            slope -= 2 * solved.block.factor.traces(solved.scores @ side, solved.standardized @ side)
        slopes[0] += solved.block.log_det_slopes()
        return np.asarray(slopes[:, None])

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        asked, crossed = [], []
        for place in range(len(fits)):
            solved = self.solved(fits[place : place + 1], factors[place : place + 1])
            moments = self.moments(solved, np.zeros((self.columns, 0)))
            levels = self.space.levels(factors[place])
            asked.append((solved.fit, levels, solved.lifted(residual[place]), moments, float(sigma[place])))
            crossed.append((solved.effects @ residual[place], float(sigma[place]) ** 2 * solved.block.covariance))
        return Effects(lazy(effects_beside_shared, self.reduced, asked), tuple(crossed))


class DenseSums(BlockSums[DenseBlock]):
    def solve(self, fit: int, factors: Factors) -> Solved[DenseBlock]:
        fixed, levels = self.columns, self.space.levels(factors)
        nested = self.executor.reduce(
            sum_shard, self.reduced, np.array([fit]), levels, fixed + dense_size(self.random), False
        )
        whole, crossed = mirrored(nested.lower[0]), CrossedFactor(self.random, factors[0])
        block, beside = DenseBlock(crossed, whole[fixed:, fixed:], self.executor.threads), whole[fixed:, :fixed]
        standardized = block.solve(crossed.times(beside, transpose=True))
        effects = crossed.times(standardized)
        sums = Sums(
            (whole[:fixed, :fixed] - beside.T @ effects)[None], nested.log_det + block.log_det, nested.totals, None
        )
        return Solved(fit, factors, block, effects, standardized, beside - block.schur_times(effects), sums)

    def moments(self, solved: Solved[DenseBlock], root: Floats, right: Floats | None = None) -> Floats:
        lifted = solved.lifted(root)
        moments = lifted @ (lifted if right is None else solved.lifted(right)).T
        moments[len(root) :, len(root) :] += solved.block.covariance
        return moments

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        solved = self.solved(fits, factors)
        directions = [self.space.directions[item.block] for item in self.random.structure.crossed]
        nested = self.nested_second_order(fits, factors, self.moments(solved, shared[0], np.eye(self.columns))[None])
        with solved.block.threads():
            return through_block(solved.block, directions, solved.effects, solved.scores, nested[0], shared[0])[None]
