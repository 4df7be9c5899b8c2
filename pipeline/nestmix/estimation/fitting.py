"""One fit, from its start to its optimum."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nestmix.engines.model_rows import Vary, unvaried
from nestmix.errors import DataError
from nestmix.estimation import starting_values
from nestmix.estimation.flat_posteriors import by_moments, is_false_peak
from nestmix.estimation.generalized_likelihood import GeneralizedLikelihood, NestedGeneralized
from nestmix.estimation.integration_rules import check_grid, coarser_rules, grid_notes, integration_rule
from nestmix.estimation.likelihood import Likelihood, Problem
from nestmix.estimation.linear_likelihood import LinearLikelihood
from nestmix.estimation.lost_digits import in_dense_columns
from nestmix.estimation.maxima import highest_maximum
from nestmix.estimation.optimizer import Iteration, Optimum, Point, evaluate_at, maximize
from nestmix.estimation.preparation import Prepared
from nestmix.estimation.probed_likelihood import ProbeError, with_enough_probes
from nestmix.estimation.verdict import judged
from nestmix.execution.executor import Executor
from nestmix.progress import stage

log = logging.getLogger("nestmix")

ITERATIONS = {"newton": 100, "bfgs": 500, "em": 5_000}
_NO_RESIDUAL = (
    "The model leaves no residual variance: the terms and random effects fit the response exactly. "
    "Is the response constant within groups? Then analyse one row for each group."
)


@dataclass(frozen=True)
class Start:
    """Estimates to start from, by name. Unless `strict`, names that the model lacks are passed over.

    `save` is given the estimates after each iteration, so that a later run can start there.
    """

    values: Mapping[str, float] = field(default_factory=dict)
    strict: bool = True
    save: Callable[[dict[str, float]], None] | None = None


@dataclass(frozen=True)
class Fitted:
    """`regression` is the log likelihood without random effects, where it was computed."""

    likelihood: Likelihood
    optimum: Optimum
    regression: float | None
    probe_error: ProbeError | None = None


def likelihood_of(executor: Executor, problem: Problem, vary: Vary = unvaried) -> Likelihood:
    model = problem.model
    if model.structure.iterative:
        from nestmix.estimation.iterative_likelihoods import IterativeLaplace, IterativeLinear

        return (IterativeLinear if model.spec.linear else IterativeLaplace)(executor, problem, vary)
    if model.spec.linear:
        return LinearLikelihood(executor, problem, vary)
    if model.structure.crossed:
        from nestmix.estimation.crossed_likelihood import DenseLaplace

        return DenseLaplace(executor, problem, vary)
    return NestedGeneralized(executor, problem, vary)


def check_feasible(executor: Executor, problem: Problem) -> None:
    if not problem.model.spec.linear:
        check_grid(integration_rule(problem), problem, executor)


def fit_prepared(executor: Executor, prepared: Prepared, start: Start) -> Fitted:
    check_feasible(executor, prepared.problem)
    likelihood = likelihood_of(executor, prepared.problem)
    options = likelihood.model.spec.optimizer
    for note in grid_notes(prepared.problem):
        log.info(note)
    climbs = _coarse_climbs(likelihood)
    stage("Finding starting values")
    point, regression = _first_point(climbs[0] if climbs else likelihood, prepared, start)
    if other := by_moments(likelihood, point):
        return fit_prepared(executor, replace(prepared, problem=other), start)
    if not options.estimate:
        unknown = np.full((len(point.x),) * 2, np.nan)
        optimum = Optimum(point, unknown, np.zeros(len(point.x), bool), "'estimate: false' shows the starting values")
        return Fitted(likelihood, optimum, None, with_enough_probes(likelihood, optimum)[1])
    history: list[Iteration] = []

    def observe(iteration: Iteration) -> None:
        log.info(f"Iteration {len(history)}: log likelihood {iteration.point.value:.10g}")
        history.append(iteration.logged())
        if start.save:
            values = likelihood.parameters.report(likelihood.complete(iteration.point))
            start.save(dict(zip(likelihood.parameters.names, values.tolist(), strict=True)))

    iterations = ITERATIONS[options.technique] if options.iterations is None else options.iterations
    settings = replace(
        likelihood.settings(),
        technique=options.technique,
        iterations=iterations,
        tolerance=options.tolerance,
        observe=observe,
    )
    if climbs:
        point = _climbed(likelihood, climbs, point, regression, iterations)
    if isinstance(likelihood, LinearLikelihood):
        for _ in range(options.em_iterations):
            observe(Iteration("em", point, None))
            reached = likelihood.run(evaluate_at(likelihood.em_step(point)))
            point = reached if reached.valid else point
        settings = replace(settings, em=likelihood.em_step if options.technique == "em" else None)
    stage("Maximizing")
    optimum = likelihood.run(maximize(point, settings))
    is_spike = partial(is_false_peak, likelihood)
    optimum = likelihood.run(highest_maximum(likelihood, optimum, settings, regression, not climbs, is_spike))
    optimum = likelihood.run(judged(likelihood, optimum))
    if other := by_moments(likelihood, optimum.point) or in_dense_columns(likelihood, optimum):
        return fit_prepared(executor, replace(prepared, problem=other), start)
    optimum, probe_error = with_enough_probes(likelihood, optimum, settings)
    optimum = likelihood.run(judged(likelihood, optimum)) if probe_error else optimum
    if isinstance(likelihood, LinearLikelihood) and optimum.point.detail.sigma < (1e-5 if optimum.failure else 1e-7):
        raise DataError(_NO_RESIDUAL)
    history[len(history) - len(optimum.history) :] = optimum.history
    return Fitted(likelihood, replace(optimum, history=history), regression.value if regression else None, probe_error)


def _coarse_climbs(likelihood: Likelihood) -> list[GeneralizedLikelihood]:
    """The likelihood on coarser grids, where those save time."""
    options = likelihood.model.spec.optimizer
    if (
        not isinstance(likelihood, NestedGeneralized)
        or likelihood.settings().cheap
        or not options.estimate
        or options.iterations == 0
    ):
        return []
    return [likelihood.on_grid(rule) for rule in coarser_rules(likelihood.rule, likelihood.random.sizes)]


def _climbed(
    likelihood: Likelihood, climbs: list[GeneralizedLikelihood], point: Point, regression: Point | None, iterations: int
) -> Point:
    """A start for the grid that was asked for, with the information found on the way."""
    start = point.x
    for coarse, finer in zip(climbs, [*climbs[1:], likelihood], strict=True):
        stage(f"Climbing on a grid of {max(coarse.rule.points)} point(s)")
        settings = replace(coarse.settings(), tolerance=1e-3, iterations=min(iterations, 30), scouting=True)
        optimum = coarse.run(maximize(point, settings))
        if coarse is climbs[0]:
            optimum = coarse.run(highest_maximum(coarse, optimum, settings, regression))
        guess = coarse.run(coarse.sharpened(optimum, settings))
        likelihood.rounds += coarse.rounds
        point = replace(finer.run(evaluate_at(optimum.point.x)), guess=guess if np.isfinite(guess).all() else None)
        if not point.valid:
            return likelihood.run(evaluate_at(start))
    return point


def _first_point(likelihood: Likelihood, prepared: Prepared, start: Start) -> tuple[Point, Point | None]:
    """The start, and the fit without random effects where there is one."""
    spec, parameters, regression = likelihood.model.spec, likelihood.parameters, None
    if isinstance(likelihood, LinearLikelihood):
        point = starting_values.piloted_start(likelihood) or likelihood.run(starting_values.linear_start(likelihood))
        if not point.valid:
            raise DataError(_NO_RESIDUAL)
        vector = likelihood.complete(point)
        regression = None if parameters.random.absolute else likelihood.regression()
        if not (start.values or spec.optimizer.start_grid):
            return point, regression
    else:
        assert isinstance(likelihood, GeneralizedLikelihood)
        vector, regression = starting_values.generalized_start(
            likelihood, prepared.response.moments, prepared.response.offsets.mean
        )
    if start.values:
        vector = starting_values.with_values(parameters, vector, start.values, start.strict)
    point = likelihood.run(evaluate_at(vector[likelihood.searched]))
    if spec.optimizer.start_grid or not point.valid:
        point = likelihood.run(starting_values.search_grid(likelihood, vector, spec.optimizer.start_grid or True))
    if not point.valid:
        raise DataError("The likelihood cannot be evaluated at the starting values. Give others in 'optimizer.start'.")
    return point, regression
