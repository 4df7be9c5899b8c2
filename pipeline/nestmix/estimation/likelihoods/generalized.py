"""The likelihood of a generalized model, and its form for nested effects."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.fit_rows import Varying, fit_chunks
from nestmix.engines.group_products import mirrored
from nestmix.engines.linear.shard_sums import Chunks
from nestmix.engines.model_rows import Model, Models
from nestmix.engines.quadrature import shard_likelihood
from nestmix.engines.quadrature.fits import ChunkFits, Requests
from nestmix.engines.quadrature.grid import Rule
from nestmix.engines.quadrature.integrand import Request
from nestmix.engines.quadrature.two_level import TwoLevel
from nestmix.estimation.batch import Batch
from nestmix.estimation.likelihoods.curvature_probes import PROBES, checked_information, with_columns
from nestmix.estimation.likelihoods.integration_rules import MODES, integration_rule
from nestmix.estimation.likelihoods.likelihood import Effects, GroupScores, LevelEffects, Likelihood
from nestmix.estimation.likelihoods.linear_sums import LinearSums, NestedSums
from nestmix.estimation.search.optimizer import Optima
from nestmix.estimation.search.surface import Points
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.likeness import alone
from nestmix.shards.sharding import Shard

_CHEAP_WORK, _COMPILED_GAIN = 3e6, 4
# With fewer points, the variance of the scores is too inexact to take off their curvature.
_FEWEST_FOR_INFORMATION = 5
_MANY_INSIDE = 200


class GeneralizedLikelihood(Likelihood):
    """x is the whole parameter vector. The detail `unsettled` counts the chunks whose modes did not converge."""

    sums_of_working_model: type[LinearSums] = NestedSums

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None) -> None:
        super().__init__(executor, batch, varying)
        parameters = self.parameters
        self.searched = slice(0, parameters.count)
        first, auxiliary = parameters.basis.count, parameters.family.anchors(parameters.spans[2].start)
        self.anchors = np.array([-1] * first + self.random.anchors(first) + auxiliary, np.int64)
        self.at_once = max(executor.task_memory // (64 * parameters.count * (1 + sum(self.random.sizes) ** 2)), 1)
        self.rule = integration_rule(batch.first)

    def on_grid(self, rule: Rule) -> Self:
        """The same rows and modes, under another rule."""
        other = copy.copy(self)
        other.rule, other.rounds = rule, np.zeros_like(self.rounds)
        return other

    @abstractmethod
    def chunks(self) -> Parts[list[ChunkFits]]:
        """Each shard's rows."""

    @abstractmethod
    def working_model(self, fit: int, x: Floats) -> Parts[Chunks] | None:
        """The linear model that this one resembles at its modes."""

    def requests(self, fits: Ints, x: Floats, remember: bool = False) -> Requests:
        gamma, theta, auxiliary = self.parameters.split(x)
        factor, tangents = self.random.factors(theta).along(self.random.path, self.random.count)
        coefficients = self.model.mixing.rows_to_working(gamma)
        return Requests(fits, coefficients, auxiliary, factor, tangents, self.rule, remember, self.executor.threads)

    def request(self, x: Floats, remember: bool = False) -> Request:
        return self.requests(self.fits[:1], x[None], remember)[0]

    @np.errstate(all="ignore")
    def analytic(self, fit: int, x: Floats, rough: bool) -> Floats | None:
        """The information of the first parameters, for one fit. A `rough` one need only be good for steps.

        Here it is of γ and θ: the observed information of the working linear model, whose residuals are its response.
        """
        if (reduced := self.working_model(fit, x)) is None:
            return None
        place, theta = len(self.model.working.center), self.parameters.split(x)[1][None]
        sums = self.sums_of_working_model(self.executor, reduced, self.random, self.model.working.size + 1)
        mixing, only, factors = self.model.mixing.with_response(place), self.fits[:1], self.random.factors(theta)
        if not np.isfinite((first := sums.sums(only, factors)).log_det[0]):
            return None
        shared = np.zeros_like(first.gram)
        shared[:, place, place] = 1.0
        second, jacobian = sums.second_order(only, factors, shared), sums.space.jacobian(factors, theta.size)[0]
        bend = sums.space.bend(second.log_det + second.gram[:, :, place, place], self.random.factors, theta)[0]
        between = -mixing.to_internal(second.gram[0, :, place].T @ jacobian)[:-1]
        of_theta = (jacobian.T @ second.second[0] @ jacobian + bend) / 2
        return np.block([[mixing.gram(first.gram[0])[:-1, :-1], between], [between.T, of_theta]])

    def completed(self, point: Points, rough: bool) -> Floats:
        """At a single point: the analytic information, with differences for the parameters that it lacks."""
        self.rounds[point.fits] += 1
        count, analytic = self.parameters.count, self.analytic(int(point.fits[0]), point.x[0], rough)
        if analytic is None:
            return np.full((count, count), np.nan)
        return with_columns(
            self, point, np.pad(analytic, (0, count - len(analytic))), np.eye(count)[:, len(analytic) :]
        )

    def steering(self, points: Points) -> Floats:
        return np.array([self.completed(point, rough=True) for point in points.singly()])


class NestedGeneralized(GeneralizedLikelihood):
    detailed = False

    def __init__(self, executor: Executor, batch: Batch, varying: Varying | None = None) -> None:
        super().__init__(executor, batch, varying)
        # Where the Hessian is expensive, the way to it depends on the sizes of the sample's own groups.
        alone(self._work(batch.rows) >= _CHEAP_WORK)
        self._size = shard_likelihood.chunk_rows(self.model, self.rule)
        self._chunks = executor.persist(shard_likelihood.prepare_shard, batch.shards, batch.models, varying, self._size)

    def _work(self, rows: Ints) -> Floats:
        """Of a Hessian by differences."""
        by_row = (self.rule.nodes(self.random.sizes) + MODES) * self.parameters.count
        return rows * (by_row / _COMPILED_GAIN if TwoLevel.applies(self.model, self.rule) else float(by_row))

    @property
    def steers_closely(self) -> bool:  # type: ignore[override]
        """The information takes a finer grid than a coarse rule's own, which for many effects costs too much."""
        finer, nodes = (rule.nodes(self.random.sizes) for rule in (self._rule_for_information(), self.rule))
        return TwoLevel.applies(self.model, self.rule) and finer <= nodes + 2 * MODES

    @property
    def cheap(self) -> bool:  # type: ignore[override]
        return bool(self._work(self.batch.rows[:1])[0] < _CHEAP_WORK)

    def chunks(self) -> Parts[list[ChunkFits]]:
        return self._chunks

    def points(self, fits: Ints, x: Floats, probe: bool) -> Points:
        requests = self.requests(fits, x, remember=not probe)
        sums = self.executor.reduce(shard_likelihood.evaluate_shard, self._chunks, self.model, requests)
        return Points(
            fits, x, sums.value, self.model.mixing.rows_to_internal(sums.gradient), {"unsettled": sums.unsettled}
        )

    def working_model(self, fit: int, x: Floats) -> Parts[Chunks]:
        return self.executor.persist(shard_likelihood.working_shard, self._chunks, self.model, fit, self.request(x))

    def analytic(self, fit: int, x: Floats, rough: bool) -> Floats | None:
        if rough:
            return super().analytic(fit, x, rough)
        request = replace(self.request(x), rule=self._rule_for_information())
        lower = self.executor.reduce(shard_likelihood.information_of_shard, self._chunks, self.model, fit, request)
        return self.model.mixing.gram(np.roll(mirrored(lower), -self.random.count, (0, 1)))

    def steering(self, points: Points) -> Floats:
        if not self.steers_closely:
            return super().steering(points)
        self.rounds[points.fits] += 1
        requests = self.requests(points.fits, points.x)
        return self.executor.reduce(shard_likelihood.two_level_information, self._chunks, requests)

    def _louis(self, point: Points) -> Floats:
        return self.steering(point)[0] if self.steers_closely else self.completed(point, rough=False)

    def information(self, points: Points, guess: Floats | None, final: bool) -> Floats:
        if self.cheap or not self._affords_information():
            return super().information(points, guess, final)
        suspects = self._suspects()
        return np.array([checked_information(self, point, self._louis(point), suspects) for point in points.singly()])

    def sharpened(self, optima: Optima) -> Floats:
        """The best information that this grid gives cheaply, to steer by on a finer one."""
        if min(self.rule.points) < _FEWEST_FOR_INFORMATION or not self._affords_information():
            return optima.information
        return np.array([self._louis(point) for point in optima.points.singly()])

    def _rule_for_information(self) -> Rule:
        if self.rule.method == "ghermite":
            return self.rule
        return replace(self.rule, points=tuple(max(points, _FEWEST_FOR_INFORMATION) for points in self.rule.points))

    def _affords_information(self) -> bool:
        """Whether the analytic information fits in memory, and costs less than a gradient for each parameter."""
        sizes, parameters, problem = self.random.sizes, self.parameters, self.batch.first
        nodes, gradient = self._rule_for_information().nodes(sizes), self.rule.nodes(sizes) + MODES
        differenced = PROBES + len(parameters.family.auxiliary) + self._suspects()[0].shape[1]
        by_passes = (2 + len(sizes)) * (nodes + MODES) + differenced * gradient
        # Every innermost group of a chunk has its scores at every node in memory.
        groups, levels = problem.census.sizes, self.model.structure.levels
        top, leaves = (groups.get(level.name) for level in (levels[0], levels[-1]))
        rows = min(max(self._size, top.greatest if top else problem.rows), problem.rows)
        scores = rows * (
            len(self.model.working.coded.terms)
            + (self.random.count + len(self.model.working.center)) / (leaves.mean if leaves else 1)
        )
        return by_passes < parameters.count * gradient and 24 * nodes * scores <= self.executor.task_memory

    def _suspects(self) -> list[Floats]:
        """The nodes move most with the variances and the intercept; too much wherever a group has many inside it."""
        parameters, sizes, levels = self.parameters, self.batch.first.census.sizes, self.model.structure.levels
        suspects = np.eye(parameters.count)[:, parameters.basis.count :]
        if parameters.basis.means.any():
            suspects = np.column_stack([np.pad(parameters.basis.means, (0, suspects.shape[1])), suspects])
        top, leaves = (sizes[level.name].count if level.name in sizes else 1 for level in (levels[0], levels[-1]))
        return [suspects] if leaves >= _MANY_INSIDE * top else [suspects[:, :0], suspects]

    def scores(self, points: Points) -> Callable[[Shard], Iterator[GroupScores]]:
        return partial(_scores, self.batch.models, self.requests(points.fits, points.x), self._size)

    def effects(self, points: Points) -> Effects:
        return Effects(lazy(_effects, self._chunks, self.model, self.requests(points.fits, points.x)))


def _scores(models: Models, requests: Requests, size: int, shard: Shard) -> Iterator[GroupScores]:
    for fit_rows in fit_chunks(shard, models, size):
        chunk = ChunkFits(fit_rows, models.first)
        yield GroupScores(fit_rows.rows, *shard_likelihood.group_scores(chunk, models.first, requests))


def _effects(chunks: list[ChunkFits], model: Model, requests: Requests) -> list[LevelEffects]:
    pieces = (piece for chunk in chunks for piece in chunk.pieces(model, requests))
    return [shard_likelihood.predicted_effects(piece.chunk, piece.model, piece.request) for piece in pieces]
