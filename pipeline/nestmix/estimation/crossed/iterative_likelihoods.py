"""Crossed models under the iterative solver. It gives gradients, so the variances' information is differenced."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.crossed import laplace, linear_links
from nestmix.engines.crossed.dense_block import CrossedFactor
from nestmix.engines.crossed.links import Schur, blocks_of
from nestmix.engines.crossed.probed_block import ProbedBlock, ScaledBlock
from nestmix.engines.crossed.probes import Probes, choose_probes
from nestmix.engines.fit_rows import Varying
from nestmix.engines.linear.shard_sums import Chunks
from nestmix.engines.quadrature.integrand import Request
from nestmix.estimation.batch import Batch
from nestmix.estimation.crossed.dense_sums import DenseSums
from nestmix.estimation.crossed.iterative_sums import IterativeSums
from nestmix.estimation.crossed.laplace import CrossedLaplace
from nestmix.estimation.crossed.probe_error import ProbedLikelihood
from nestmix.estimation.likelihoods.linear import LinearLikelihood
from nestmix.estimation.search.surface import Points
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts

# Of a parameter's size: far above the solver's tolerance, and leaving an error of about as much in the information.
_STEP = 1e-4
# The differences of a generalized model take far smaller steps.
_LAPLACE_TOLERANCE = 1e-9


class IterativeLinear(ProbedLikelihood, LinearLikelihood):
    sums: IterativeSums

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None = None) -> None:
        """Set up a linear crossed model's likelihood, with the batch's number of probes for the traces."""
        super().__init__(executor, batch, varying, DenseSums.of_reduced)
        self.use_probes(batch.probes)

    def use_probes(self, count: int) -> None:
        """Draw `count` probe vectors for estimating traces, and rebuild the sums' engine with them."""
        reduced = self.sums.reduced
        pattern = partial(linear_links.pattern, blocks_of(self.random).size)
        probes = choose_probes(self.executor, reduced, pattern, self.model, count)
        self.sums = IterativeSums(self.executor, reduced, self.model, probes)

    @property
    def probes(self) -> Probes:
        """The probe vectors with which log-determinants and traces are now estimated."""
        return self.sums.probes

    def block_at(self, point: Points) -> ProbedBlock:
        """The crossed effects' curvature B = I + Λ′SΛ, solved and probed at a single point."""
        return self.sums.solved(point.fits, self.factors(point.x)).block

    def profiled(
        self, fits: Ints, x: Floats, held_sigma: Floats | None = None, held_gamma: Floats | None = None
    ) -> Points:
        """One fit's profiled log likelihood and gradient at x, with the probes' standard deviation in ℓ as "noise"."""
        point = super().profiled(fits, x, held_sigma, held_gamma)
        point.detail["noise"] = np.array([self.block_at(point).noise / 2 if point.valid[0] else 0.0])
        return point

    def second_order(self, points: Points) -> tuple[Floats, Floats]:
        """The information (1, k, k) and ∂(U′V⁻¹U)/∂x (1, k, columns, columns) at one point, by forward differences."""

        def gram_at(x: Floats) -> Floats:
            """M = U′V⁻¹U (1, columns, columns) of this fit at the variance parameters x (1, k)."""
            return self.sums.solved(points.fits, self.factors(x)).sums.gram

        gram = gram_at(points.x)
        declines = []
        d_gram = []
        steps = _STEP * self.sizes(points.x)[0]
        for step, x in zip(steps, points.x + np.diag(steps), strict=True):
            declines.append((points.gradient - self.profiled(points.fits, x[None]).gradient) / step)
            d_gram.append((gram_at(x[None]) - gram) / step)
        matrix = np.reshape(declines, (1, len(steps), len(steps)))
        return (matrix + matrix.mT) / 2, np.reshape(d_gram, (1, len(steps), *gram.shape[1:]))

    def deviations(self, point: Points) -> Floats:
        """Uncorrelated changes (several, k) of ℓ's gradient, whose variances add up to that of the probes' noise."""
        return -self.sums.deviations(point.fits, self.factors(point.x), self.dimension) / 2


class _Linked:
    """The log posterior around some crossed effects, for the iterative solver. See `Curved`."""

    def __init__(self, scaled: ScaledBlock, probes: Probes) -> None:
        """Take the log posterior and Newton's step from the `scaled` block, and put off probing it until asked."""
        self.profile: laplace.Profile = scaled.schur.beside
        self.step = scaled.step
        self.block = cache(partial(ProbedBlock, scaled, probes, _LAPLACE_TOLERANCE, np.zeros((len(probes.probed), 0))))


class IterativeLaplace(ProbedLikelihood, CrossedLaplace[ProbedBlock]):
    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None = None) -> None:
        """Set up a crossed model's Laplace approximation, with the batch's number of probes for the traces."""
        super().__init__(executor, batch, varying)
        self._blocks = blocks_of(self.random)
        self.use_probes(batch.probes)

    def use_probes(self, count: int) -> None:
        """Draw `count` probe vectors for estimating traces, and forget the mode cached with the old ones."""
        self._probes = choose_probes(self.executor, self.chunks_of(0), laplace.pattern, self.model, count)
        self.last = None

    @property
    def probes(self) -> Probes:
        """The probe vectors with which log-determinants and traces are now estimated."""
        return self._probes

    def block_at(self, point: Points) -> ProbedBlock:
        """The crossed effects' curvature B = I + Λ′SΛ, probed at their posterior mode for a single point."""
        return self.settled_at(int(point.fits[0]), point.x[0]).curved.block()

    def curved(self, fit: int, factor: CrossedFactor, request: Request, effects: Floats) -> _Linked:
        """The log posterior, its score and its curvature at the crossed `effects` (Q), without forming the matrix."""
        parts = self.executor.persist(
            laplace.link_shard, self.chunks_of(fit), self.model, request, effects, self._blocks
        )
        return _Linked(ScaledBlock(factor, Schur(self.executor, parts, self._blocks)), self.probes)

    def working_sums(self, reduced: Parts[Chunks]) -> IterativeSums:
        """An iterative engine for X′V⁻¹X of the working linear model's `reduced` rows. That needs no probes."""
        return IterativeSums(self.executor, reduced, self.model, replace(self.probes, count=0))

    def analytic(self, fit: int, x: Floats, rough: bool) -> Floats | None:
        """The coefficients' approximate information X′V⁻¹X (p, p) at x, from the working linear model; or None."""
        return self.of_coefficients(fit, x, rough)

    @np.errstate(all="ignore")
    def deviations(self, point: Points) -> Floats:
        """Uncorrelated changes (several, k) of ℓ's gradient, whose variances add up to that of the probes' noise."""
        fit = int(point.fits[0])
        x = point.x[0]
        summit = self.settled_at(fit, x)
        gradient = partial(self.gradient, fit, self.request(x), summit)
        traces = summit.curved.block().deviations()
        gradients = np.array([gradient(trace.covariance, trace.log_det_slopes) for trace in traces])
        return np.asarray(gradients[1:] - gradients[0])
