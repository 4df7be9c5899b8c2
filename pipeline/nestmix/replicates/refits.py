"""Refits of one model under its replicates, each started from the full-sample fit."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.group_products import mirrored
from nestmix.engines.model_rows import Model, Vary, chunks_of
from nestmix.estimation.fitting import Fitted, likelihood_of
from nestmix.estimation.infinite_estimates import brought_back, infinite_directions, infinite_estimates
from nestmix.estimation.likelihood import Likelihood, Problem
from nestmix.estimation.maxima import highest_maximum, unequal_groups
from nestmix.estimation.newton import Axes
from nestmix.estimation.optimizer import Optimum, Search, drive, evaluate_at, examined, maximize
from nestmix.estimation.verdict import judged
from nestmix.execution.executor import Executor, InlineExecutor
from nestmix.execution.parts import Parts, lazy, spread, together, zipped
from nestmix.inference.fit_record import boundary_notes
from nestmix.replicates.schemes import Extra, Scheme, extended
from nestmix.shards.sharding import Shard

# Up to this many rows a round is mostly overhead, so whole fits run side by side.
SMALL_DATA = 60_000
# Replicates that share a round. Memory grows with this, never with their number.
PER_ROUND = 16
# The share of the full fit's information below which a direction has none.
_LOST = 1e-5


@dataclass(frozen=True)
class Refit:
    """`reason` says why a replicate failed. `infinite` has the places of the values that stand for an infinity."""

    replicate: int
    values: list[float] | None
    boundary: bool = False
    reason: str | None = None
    infinite: Sequence[int] = ()


@dataclass(frozen=True)
class Origin:
    """What the refits take from the full-sample fit."""

    problem: Problem
    vector: Floats
    optimum: Optimum

    @classmethod
    def of(cls, fitted: Fitted) -> "Origin":
        optimum = replace(fitted.optimum, history=[])
        return cls(fitted.likelihood.problem, fitted.likelihood.complete(optimum.point), optimum)


def wave_size(executor: Executor, problem: Problem) -> int:
    """How many replicates are fitted between saves."""
    return PER_ROUND * (executor.threads if problem.rows <= SMALL_DATA else 1)


def refit(
    executor: Executor, origin: Origin, scheme: Scheme, replicates: Sequence[int], extra: Parts[Extra]
) -> list[Refit]:
    shards = lazy(extended, zipped(origin.problem.shards, extra))
    if origin.problem.rows > SMALL_DATA or executor.threads == 1:
        return _refit(executor, origin, shards, replicates, scheme.vary(replicates, origin.vector))
    shares = [share for first in range(executor.threads) if (share := replicates[first :: executor.threads])]
    tasks = spread((share, scheme.vary(share, origin.vector)) for share in shares)
    detached = replace(origin, problem=replace(origin.problem, shards=()))
    done = executor.map(_refit_here, zipped(tasks, (together(shards),) * len(tasks)), detached, executor.task_memory)
    return [own for share in done for own in share]


def _refit_here(task: tuple[tuple[Sequence[int], Vary], tuple[Shard, ...]], origin: Origin, memory: int) -> list[Refit]:
    (replicates, vary), shards = task
    return _refit(InlineExecutor(memory), origin, spread(shards), replicates, vary)


def _refit(
    executor: Executor, origin: Origin, shards: Parts[Shard], replicates: Sequence[int], vary: Vary
) -> list[Refit]:
    likelihood = likelihood_of(executor, replace(origin.problem, shards=shards), vary)
    model, parameters = likelihood.model, likelihood.parameters
    lost = set()
    if not model.spec.linear and model.spec.reweighted:
        grams = (model.mixing.gram(mirrored(own)) for own in executor.reduce(_weighted_grams, shards, model, vary))
        lost = {
            index
            for index, gram in enumerate(grams)
            if np.linalg.matrix_rank(gram, rtol=1e-13, hermitian=True) < len(gram)
        }
    searches = {index: _search(likelihood, origin.optimum) for index in range(len(replicates)) if index not in lost}
    found = drive(searches, likelihood.evaluate)
    refits = []
    for index, replicate in enumerate(replicates):
        if (optimum := found.get(index)) is None:
            refits.append(Refit(replicate, None, reason="its rows do not identify every parameter"))
            continue
        vector = likelihood.complete(optimum.point)
        infinite = np.flatnonzero(infinite_estimates(likelihood, optimum)).tolist()
        boundary, values = bool(boundary_notes(parameters, vector) or infinite), parameters.report(vector) + 0.0
        refits.append(Refit(replicate, values.tolist(), boundary, optimum.failure, infinite))
    return refits


def _search(likelihood: Likelihood, full: Optimum) -> Search[Optimum | None]:
    options = likelihood.model.spec.optimizer
    settings = replace(likelihood.settings(), tolerance=options.tolerance)
    if options.technique == "newton" and options.iterations is not None:
        settings = replace(settings, iterations=options.iterations)
    # A scale at zero is stationary whatever the data, so it is moved off, and the full fit's curvature is of no use.
    x = np.where(full.zeroed & (np.arange(len(full.zeroed)) == settings.anchors), 0.1, full.point.x)
    gone = infinite_directions(likelihood, full)
    point = yield from evaluate_at(brought_back(likelihood.parameters, x, gone))
    if not point.valid:
        return None
    # Whether an inflation has gone to its boundary shows only in the replicate's own information.
    fresh = full.zeroed.any() or full.failure or likelihood.parameters.family.inflation
    optimum = yield from maximize(point, settings, None if fresh else full.information)
    if full.passed or unequal_groups(likelihood.problem):
        optimum = yield from highest_maximum(likelihood, optimum, settings)
    if likelihood.random.residual and likelihood.model.spec.reweighted and not (optimum.failure or full.failure):
        return None if (yield from _lost_direction(likelihood, optimum, full)) else optimum
    return (yield from judged(likelihood, optimum))


def _lost_direction(likelihood: Likelihood, optimum: Optimum, full: Optimum) -> Search[bool]:
    """A replicate can drop every row that bears on a residual parameter, which would then just keep its start."""
    free = np.flatnonzero(~(optimum.zeroed | full.zeroed))
    own, whole = (matrix[np.ix_(free, free)] for matrix in ((yield from examined(optimum.point)), full.information))
    if not (np.isfinite(own).all() and np.isfinite(whole).all()):
        return False
    whiten = Axes.of(whole, likelihood.sizes(full.point.x)[free]).whitening
    shares = np.abs(np.linalg.eigvalsh(whiten.T @ own @ whiten))
    # At the edge of its range, a parameter has no curvature either.
    random = likelihood.random
    at_edge = random.residual and random.residual.limits(optimum.point.x[random.residual_span])
    return bool(shares.min(initial=1.0) < _LOST and not at_edge)


def _weighted_grams(shard: Shard, model: Model, vary: Vary) -> list[Floats]:
    grams: dict[int, Floats] = defaultdict(lambda: np.zeros((model.working.size,) * 2))
    for chunk in chunks_of(shard, model, 50_000):
        for index, own in enumerate(vary(model, *chunk)):
            own.x.add_gram(own.weights.total(own.tree), grams[index])
    return list(grams.values())
