"""Small crossed models in one shard, which compiled engines evaluate for all the fits of a batch in one call."""

from operator import methodcaller
from typing import Any

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.crossed.small_laplace import SmallLaplace
from nestmix.engines.crossed.small_linear import SmallLinear
from nestmix.engines.crossed.small_models import Posterior, whole_rows
from nestmix.engines.fit_rows import Varying
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.model_rows import Models
from nestmix.engines.quadrature.fits import ChunkFits
from nestmix.estimation.batch import Batch
from nestmix.estimation.likelihoods.generalized import GeneralizedLikelihood
from nestmix.estimation.likelihoods.likelihood import Effects
from nestmix.estimation.likelihoods.linear_sums import NestedSums, Sums
from nestmix.estimation.search.surface import Points
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, spread
from nestmix.model.random_part import Factors
from nestmix.shards.sharding import Shard

Engine = type[SmallLaplace] | type[SmallLinear]


def suits(engine: Engine, batch: Batch) -> bool:
    """Whether the batch is a crossed model in one shard that is small enough for this compiled `engine`."""
    rows = batch.rows.astype(np.float64)
    sizes = batch.censuses.sizes.get(batch.model.structure.levels[0].name)
    whole = len(batch.shards) == 1 and bool(batch.model.structure.crossed)
    return whole and engine.applies(batch.model, rows, sizes.count if sizes else rows)


class SmallSums(NestedSums):
    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None) -> None:
        """Build the compiled engine for small linear crossed models, where the batch's one shard lies."""
        engine = executor.persist(_prepare, batch.shards, SmallLinear, batch.models, varying)
        super().__init__(executor, engine, batch.model.parameters.random, batch.model.working.size + 1)

    def _ask(self, method: str, *arguments: Any) -> Any:
        """Call the compiled engine's `method` where the shard lies, and return its result."""
        return self.executor.map(_call, self.reduced, methodcaller(method, *arguments))[0]

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        """M = U′V⁻¹U and log|V| with first derivatives, for U = [X y] at the `factors` Λ, from the compiled engine."""
        sums = self._ask("sums", fits, factors.values)
        return Sums(sums.lower, sums.log_det, sums.totals, sums.derivatives)

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        """∂M and ∂²(log|V| + tr(W·M)) for M = U′V⁻¹U and W = `shared`, from the compiled engine."""
        derivatives: Derivatives = self._ask("sums", fits, factors.values, shared).derivatives
        return derivatives

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        """Each fit's BLUPs and covariances, from the compiled engine. `residual` gives y − Xγ from U = [X y]."""
        return _effects(self._ask("effects", fits, factors.values, residual, sigma))


class SmallCrossed(GeneralizedLikelihood):
    """The compiled Laplace approximation of small crossed models.

    A gradient costs less than the working model would, so the information always comes from differences.
    """

    cheap = detailed = False

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None = None) -> None:
        """Build the compiled Laplace engine for small crossed models, where the batch's one shard lies."""
        super().__init__(executor, batch, varying)
        self._engine = executor.persist(_prepare, batch.shards, SmallLaplace, batch.models, varying)

    def chunks(self) -> Parts[list[ChunkFits]]:
        """The engine's rows as a single chunk, for the fit without random effects and the starting values."""
        return lazy(_chunks, self._engine, self.batch.models)

    def working_model(self, fit: int, x: Floats) -> None:
        """None: this engine has no working linear model, so its information comes from differences."""

    def _ask(self, method: str, fits: Ints, x: Floats, factors: Factors, *more: bool) -> Any:
        """Call the compiled engine's `method` for these fits, at the parameters x and their covariance `factors`."""
        gamma, _, auxiliary = self.parameters.split(x)
        question = methodcaller(method, fits, gamma, factors.values, auxiliary, self.rule, *more)
        return self.executor.map(_call, self._engine, question)[0]

    def points(self, fits: Ints, x: Floats, probe: bool) -> Points:
        """Laplace's log likelihood and its gradient at each row of x (points, parameters), from the compiled engine.

        `fits` (points,) says which fit of the batch each row belongs to. With `probe`, x is a trial point, and the
        modes found there are not kept as the next search's start.
        """
        factors = self.random.factors(self.parameters.split(x)[1])
        evaluated = self._ask("evaluate", fits, x, factors, not probe)
        # The chain rule from each block's Λ to θ: `tangents` is ∂Λ/∂θ.
        by_theta = sum(
            np.einsum("fkab,fab->fk", *pair) for pair in zip(factors.tangents, evaluated.by_factors, strict=True)
        )
        gradient = np.hstack([evaluated.by_coefficients, by_theta, evaluated.by_auxiliary])
        return Points(fits, x, evaluated.value, gradient, {"unsettled": evaluated.unsettled.astype(np.int64)})

    def effects(self, points: Points) -> Effects:
        """The nested and crossed effects' posterior modes and covariances at each point, from the compiled engine."""
        factors = self.random.factors(self.parameters.split(points.x)[1])
        return _effects(self._ask("effects", points.fits, points.x, factors))


def _prepare(shard: Shard, engine: Engine, models: Models, varying: Varying | None) -> Any:
    """Build a compiled `engine` over all of a shard's rows, for each sample or each replicate of `varying`."""
    return engine(whole_rows(shard, models, varying), models.first)


def _call(engine: Any, question: methodcaller) -> Any:
    """Apply a method call to an engine, as a task that runs where the engine lies."""
    return question(engine)


def _chunks(engine: SmallLaplace, models: Models) -> list[ChunkFits]:
    """All of a small crossed engine's rows, as one chunk in the quadrature engine's form."""
    return [ChunkFits(engine.fit_rows, models.first)]


def _effects(posteriors: list[Posterior]) -> Effects:
    """Gather each fit's posterior means and covariances, nested and crossed, into one `Effects`."""
    nested = [[(posterior.means, posterior.covariances)] for posterior in posteriors]
    return Effects(
        spread([nested]), tuple((posterior.crossed, posterior.crossed_covariance) for posterior in posteriors)
    )
