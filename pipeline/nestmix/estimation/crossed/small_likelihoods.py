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
    rows, sizes = batch.rows.astype(np.float64), batch.censuses.sizes.get(batch.model.structure.levels[0].name)
    whole = len(batch.shards) == 1 and bool(batch.model.structure.crossed)
    return whole and engine.applies(batch.model, rows, sizes.count if sizes else rows)


class SmallSums(NestedSums):
    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None) -> None:
        engine = executor.persist(_prepare, batch.shards, SmallLinear, batch.models, varying)
        super().__init__(executor, engine, batch.model.parameters.random, batch.model.working.size + 1)

    def _ask(self, method: str, *arguments: Any) -> Any:
        return self.executor.map(_call, self.reduced, methodcaller(method, *arguments))[0]

    def sums(self, fits: Ints, factors: Factors) -> Sums:
        sums = self._ask("sums", fits, factors.values)
        return Sums(sums.lower, sums.log_det, sums.totals, sums.derivatives)

    def second_order(self, fits: Ints, factors: Factors, shared: Floats) -> Derivatives:
        derivatives: Derivatives = self._ask("sums", fits, factors.values, shared).derivatives
        return derivatives

    def effects(self, fits: Ints, factors: Factors, residual: Floats, sigma: Floats) -> Effects:
        return _effects(self._ask("effects", fits, factors.values, residual, sigma))


class SmallCrossed(GeneralizedLikelihood):
    """A gradient costs less than the working model would, so the information always comes from differences."""

    cheap = detailed = False

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None = None) -> None:
        super().__init__(executor, batch, varying)
        self._engine = executor.persist(_prepare, batch.shards, SmallLaplace, batch.models, varying)

    def chunks(self) -> Parts[list[ChunkFits]]:
        return lazy(_chunks, self._engine, self.batch.models)

    def working_model(self, fit: int, x: Floats) -> None:
        return None

    def _ask(self, method: str, fits: Ints, x: Floats, factors: Factors, *more: bool) -> Any:
        gamma, _, auxiliary = self.parameters.split(x)
        question = methodcaller(method, fits, gamma, factors.values, auxiliary, self.rule, *more)
        return self.executor.map(_call, self._engine, question)[0]

    def points(self, fits: Ints, x: Floats, probe: bool) -> Points:
        factors = self.random.factors(self.parameters.split(x)[1])
        found = self._ask("evaluate", fits, x, factors, not probe)
        by_theta = sum(
            np.einsum("fkab,fab->fk", *pair) for pair in zip(factors.tangents, found.by_factors, strict=True)
        )
        gradient = np.hstack([found.by_coefficients, by_theta, found.by_auxiliary])
        return Points(fits, x, found.value, gradient, {"unsettled": found.unsettled.astype(np.int64)})

    def effects(self, points: Points) -> Effects:
        factors = self.random.factors(self.parameters.split(points.x)[1])
        return _effects(self._ask("effects", points.fits, points.x, factors))


def _prepare(shard: Shard, engine: Engine, models: Models, varying: Varying | None) -> Any:
    return engine(whole_rows(shard, models, varying), models.first)


def _call(engine: Any, question: methodcaller) -> Any:
    return question(engine)


def _chunks(engine: SmallLaplace, models: Models) -> list[ChunkFits]:
    return [ChunkFits(engine.fit_rows, models.first)]


def _effects(posteriors: list[Posterior]) -> Effects:
    nested = [[(posterior.means, posterior.covariances)] for posterior in posteriors]
    return Effects(spread([nested]), tuple((each.crossed, each.crossed_covariance) for each in posteriors))
