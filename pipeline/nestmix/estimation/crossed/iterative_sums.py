"""The sums of a linear model whose crossed effects are too many for a dense block."""

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.crossed import linear_links
from nestmix.engines.crossed.dense_block import CrossedFactor
from nestmix.engines.crossed.links import Schur, blocks_of
from nestmix.engines.crossed.probed_block import ProbedBlock, ScaledBlock
from nestmix.engines.crossed.probes import Probes
from nestmix.engines.group_products import mirrored
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.reduction import Totals
from nestmix.engines.linear.shard_sums import Chunks
from nestmix.engines.model_rows import Model
from nestmix.estimation.crossed.dense_sums import BlockSums, Solved
from nestmix.estimation.likelihoods.linear_sums import Sums
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts
from nestmix.kernels.low_rank import LowRankSum
from nestmix.model.random_part import Factors

# For the probes, and for the coded columns, which have little part in the residuals. What it leaves is far below the
# probes' own noise, and below a difference of two gradients.
_TOLERANCE = 1e-6


class IterativeSums(BlockSums[ProbedBlock]):
    def __init__(self, executor: Executor, reduced: Parts[Chunks], model: Model, probes: Probes) -> None:
        """Hold the shards' `reduced` rows, and the `probes` that estimate the crossed block's log-determinant."""
        super().__init__(executor, reduced, model.parameters.random, model.working.size + 1)
        self.probes = probes
        self._blocks = blocks_of(self.random)
        self._dense = len(model.working.center) + 1

    def solve(self, fit: int, factors: Factors) -> Solved[ProbedBlock]:
        """Solve for one fit's crossed BLUPs, with each column of U = [X y] as the response, by conjugate gradients.

        The system is B = I + Λ′SΛ. Λ is the crossed effects' covariance factor, from `factors`, and S is their Z′Z once
        the nested effects are eliminated. The result also has U′V⁻¹U, for y's marginal covariance V, and a stochastic
        estimate of log|V| from random probe vectors.
        """
        request = (fit, self.space.levels(factors[0]))
        factor = CrossedFactor(self.random, factors[0])
        parts = self.executor.persist(linear_links.link_shard, self.reduced, request, self._blocks)
        schur = Schur(self.executor, parts, self._blocks)
        del parts
        nested = schur.beside
        fixed_by_fixed, crossed_by_fixed = np.split(nested.lower, [nested.lower.shape[1]])
        right = factor.times(crossed_by_fixed, transpose=True)
        block = ProbedBlock(ScaledBlock(factor, schur), self.probes, _TOLERANCE, right, self._dense)
        effects = factor.times(block.solved)
        scores = crossed_by_fixed - block.schur_times(effects)
        # In this form, the error of U′V⁻¹U is of second order in that of the solves.
        gram = (
            mirrored(fixed_by_fixed) - crossed_by_fixed.T @ effects - effects.T @ scores + block.solved.T @ block.solved
        )
        totals = Totals(np.array([nested.totals.count]), np.array([nested.totals.log_precision]))
        sums = Sums((gram + gram.T)[None] / 2, np.array([nested.log_det + block.log_det]), totals, None)
        return Solved(fit, factors, block, effects, block.solved, scores, sums)

    def moments(self, solved: Solved[ProbedBlock], root: Floats) -> LowRankSum:
        """The second moment Ω of the coefficients of [X y Z] in the residuals, in low-rank form.

        It is `root`·`root`′, that of [X y], extended to the crossed effects, plus their covariance.
        """
        return solved.block.covariance.plus_square(solved.lifted(root))

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        """Raise a TypeError: the iterative solver cannot give second derivatives of U′V⁻¹U and log|V|."""
        raise TypeError("The iterative solver has first derivatives only.")

    def deviations(self, fits: Ints, factors: Factors, parameters: int) -> Floats:
        """Uncorrelated changes (several, k) of ∂ log|V|, whose variances add up to that of the probes' noise."""
        solved = self.solved(fits, factors)
        request = (solved.fit, self.space.levels(factors[0]))
        fixed = np.zeros((self.columns + self._blocks.size, 0))
        traces = list(solved.block.deviations())
        covariances = [trace.covariance.plus_square(fixed) for trace in traces]
        nested = self.executor.reduce(
            linear_links.traces_of_shard, self.reduced, request, covariances, self.space.nested
        )
        slopes = nested @ self.space.jacobian(factors[0], parameters)[: self.space.nested]
        slopes += [trace.log_det_slopes for trace in traces]
        return np.asarray(slopes[1:] - slopes[0])
