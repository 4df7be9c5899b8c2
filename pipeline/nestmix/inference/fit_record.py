"""Everything about one fit that outlives its data. It is plain values, so it can be saved and pooled later."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.model_rows import Model
from nestmix.engines.quadrature.grid import Rule
from nestmix.estimation.fitting import Fitted
from nestmix.estimation.flat_posteriors import flat_posterior_notes
from nestmix.estimation.generalized_likelihood import GeneralizedLikelihood, NestedGeneralized
from nestmix.estimation.infinite_estimates import inflation_notes
from nestmix.estimation.integration_rules import grid_notes, too_large
from nestmix.estimation.likelihood import Problem
from nestmix.estimation.newton import Axes
from nestmix.estimation.optimizer import evaluate_at
from nestmix.estimation.preparation import Prepared
from nestmix.estimation.probed_likelihood import probe_notes
from nestmix.estimation.verdict import unbounded_coefficients
from nestmix.execution.executor import Executor
from nestmix.inference.cr2_freedom import ClusterMoments
from nestmix.inference.effects import effect_keys
from nestmix.inference.explained_variance import variance_parts
from nestmix.inference.model_freedom import ModelFreedom
from nestmix.inference.model_tests import lr_test, wald_combinations
from nestmix.inference.standard_errors import covariances_of
from nestmix.inference.weight_notes import precision_icc_notes, row_weight_notes
from nestmix.model.families.links import LATENT_VARIANCE
from nestmix.model.parameters import RESIDUAL, Parameters
from nestmix.progress import stage
from nestmix.shards.survey_design import SurveyDesign
from nestmix.spec.schema import Integration

Matrix = list[list[float]]
Row = dict[str, Any]

_SHIFT_THAT_MATTERS = 0.1
BOUNDARY_AS_KNOWN = "The other errors take the boundary as known."


@dataclass(frozen=True)
class FitRecord:
    """`wald` has the combinations of the estimates that the overall test sets to zero.

    `icc` has, by level, the weights of the estimates in its share and in the total, each ending with a constant.
    `model` is the fit's entry in the manifest. `slopes` and `moments` give the degrees of freedom of later tests, and
    `wald_f` is the overall test's factor and denominator. `profile` has the ends of profile intervals, by name.
    """

    parameters: list[Row]
    values: list[float]
    covariance: Matrix
    model_covariance: Matrix
    df: list[float]
    slopes: list[Matrix] | None
    wald: Matrix
    wald_covariance: Matrix
    icc: dict[str, Matrix]
    statistics: Row
    groups: list[Row]
    iterations: list[Row]
    model: Row
    notes: list[str]
    moments: dict[str, list[float]] | None = None
    wald_f: list[float] | None = None
    profile: dict[str, list[float]] | None = None


def record_fit(prepared: Prepared, fitted: Fitted, design: SurveyDesign | None) -> FitRecord:
    likelihood, optimum = fitted.likelihood, fitted.optimum
    model, parameters, spec = likelihood.model, likelihood.parameters, likelihood.model.spec
    vector = likelihood.complete(optimum.point)
    wald, wald_notes = wald_combinations(model)
    stage("Working out the errors")
    values, covariances = parameters.report(vector) + 0.0, covariances_of(fitted, wald, design)
    boundary = boundary_notes(parameters, vector) + inflation_notes(likelihood, optimum)
    notes = [
        *prepared.notes,
        *grid_notes(prepared.problem),
        *flat_posterior_notes(prepared.problem, likelihood, optimum),
        *row_weight_notes(likelihood.executor, prepared.problem),
        *boundary,
        *covariances.notes,
    ]
    if residual := parameters.random.residual:
        notes += residual.remarks(residual.split(parameters.split(vector)[1][parameters.random.residual_span]))
    if boundary and not spec.replicates:
        notes.append(BOUNDARY_AS_KNOWN)
    if optimum.passed:
        notes.append(
            f"The likelihood has several maxima. This is the highest found; another has {optimum.passed[-1]:.6f}."
        )
    if optimum.failure:
        notes.append(f"Not converged: {optimum.failure}.")
    elif unbounded := unbounded_coefficients(likelihood, optimum):
        notes.append(
            f"The likelihood has no maximum in {', '.join(unbounded)}: those estimates and errors mean nothing."
        )
    freedom, profile = covariances.freedom, None
    if spec.interval == "profile":
        from nestmix.inference.profile_intervals import profile_intervals

        profile, remarks = profile_intervals(fitted)
        notes += remarks
    icc = icc_weights(model)
    notes += icc_notes(prepared.problem) if icc else []
    statistics = fit_statistics(prepared, optimum.point.value, fitted.regression, notes)
    statistics |= {"converged": optimum.failure is None, "iterations": max(len(optimum.history) - 1, 0)}
    statistics |= {"boundary": bool(boundary)}
    if error := fitted.probe_error:
        statistics |= {
            "probes": error.probes,
            "log_likelihood_error": error.log_likelihood,
            "solver_shift": error.shift,
        }
        notes += probe_notes(error)
    if meat := covariances.meat:
        statistics |= {"n_clusters": meat.clusters, "n_strata": meat.strata if spec.vce.strata else None}
    if isinstance(likelihood, GeneralizedLikelihood) and parameters.random.count:
        statistics["integration"] = rule_name(likelihood.rule)
        if (spec.integration or Integration()).check and not optimum.failure:
            statistics["quadrature_shift"] = _quadrature_shift(fitted, np.sqrt(np.diag(covariances.reported)), notes)
    parts = variance_parts(likelihood.executor, prepared, vector)
    return FitRecord(
        parameters=parameter_rows(parameters),
        values=values.tolist(),
        covariance=covariances.reported.tolist(),
        model_covariance=covariances.model_based.tolist(),
        df=covariances.df.tolist(),
        slopes=freedom.slopes.tolist() if isinstance(freedom, ModelFreedom) else None,
        wald=wald.tolist(),
        wald_covariance=covariances.tested.tolist(),
        icc=icc,
        statistics=statistics | {"rounds": likelihood.rounds},
        groups=group_rows(prepared),
        iterations=iteration_rows((step.technique, step.point.value, step.decrement) for step in optimum.history),
        model=describe_model(model) | describe_sample(prepared) | {"variance_parts": parts},
        notes=notes + wald_notes,
        moments=freedom.flattened() if isinstance(freedom, ClusterMoments) else None,
        wald_f=list(covariances.overall) if covariances.overall else None,
        profile=profile,
    )


def parameter_rows(parameters: Parameters) -> list[Row]:
    return [{"name": item.name, "kind": item.kind, "group": item.group} for item in parameters.reported]


def iteration_rows(steps: Iterable[tuple[str, float, float | None]]) -> list[Row]:
    return [
        {"iteration": index, "technique": technique, "log_likelihood": value, "decrement": decrement}
        for index, (technique, value, decrement) in enumerate(steps)
    ]


def icc_notes(problem: Problem) -> list[str]:
    sloped = any(column.product for block in problem.model.design.random for column in block)
    conditional = "The intraclass correlations are conditional on the random slopes' covariates being zero."
    return [conditional] * sloped + precision_icc_notes(problem)


def boundary_notes(parameters: Parameters, vector: Floats) -> list[str]:
    _, theta, auxiliary = parameters.split(vector)
    notes = []
    for (covariance, own), group in zip(parameters.random.split(theta), parameters.groups, strict=True):
        values = zip(covariance.entries, covariance.values(own), strict=True)
        zero = [entry.name for entry, value in values if entry.is_variance and entry.free and value == 0]
        notes += [f"Boundary: {name} is zero." for name in zero]
        if covariance.count:
            notes += _singular_notes(group, covariance.factor(own))
    if residual := parameters.random.residual:
        notes += [f"Boundary: {limit}." for limit in residual.limits(theta[parameters.random.residual_span])]
    if (family := parameters.family).vanishing and auxiliary[-1] == 0:
        value = f"infinite (shown as {family.report(auxiliary)[-1]:g})" if family.reciprocal else "zero"
        notes.append(f"Boundary: {family.auxiliary[-1]} is {value}, so the model is at the {family.limit} limit.")
    return notes


def _singular_notes(group: str, factor: Floats) -> list[str]:
    """On a covariance matrix factor·factor′ whose effects depend on each other, apart from those with no variance."""
    lengths = np.linalg.norm(factor, axis=1)
    varying = factor[lengths > 0] / lengths[lengths > 0, None]
    rank = np.count_nonzero(np.linalg.svd(varying, compute_uv=False) >= 1e-6)
    if rank == len(varying):
        return []
    singular = f"Boundary: the covariance matrix of '{group}' is singular, of rank {rank} of {len(factor)}"
    if rank == 1:
        return [f"{singular}: its effects are perfectly correlated."]
    if rank == len(varying) - 1:
        return [f"{singular}: one effect is a combination of the others."]
    return [f"{singular}: {len(varying) - rank} effects are combinations of the others."]


def group_rows(prepared: Prepared) -> list[Row]:
    problem = prepared.problem
    weights = {
        level.name: weight
        for level, weight in zip(problem.model.structure.levels, problem.census.weights, strict=False)
    }
    return [
        {
            "group": name,
            "n_groups": round(sizes.count),
            "min_size": round(sizes.least),
            "mean_size": sizes.mean,
            "max_size": round(sizes.greatest),
            "weight_sum": weights.get(name, None if problem.model.spec.weights else sizes.count),
        }
        for name, sizes in problem.census.sizes.items()
    ]


def fit_statistics(prepared: Prepared, value: float, regression: float | None, notes: list[str]) -> Row:
    """What follows from the sample and the log likelihoods, with and without the random effects."""
    problem = prepared.problem
    spec, parameters = problem.model.spec, problem.model.parameters
    observations = round(problem.census.weights[-1]) if spec.weight_kind == "frequency" else problem.rows
    statistics: Row = {
        "n_obs": observations,
        "n_dropped": prepared.dropped.total,
        "log_likelihood": value,
        "n_rows": problem.rows,
        "n_parameters": parameters.count,
        "weight_sum": problem.census.weights[-1],
    }
    if spec.weight_kind == "sampling":
        notes.append("Sampling weights give a pseudo-likelihood, so there is no LR test, AIC or BIC.")
    else:
        statistics |= {
            "aic": 2 * (parameters.count - value),
            "bic": parameters.count * float(np.log(observations)) - 2 * value,
        }
    test, remarks = lr_test(problem, value, regression)
    notes += remarks
    return statistics | test


def rule_name(rule: Rule) -> str:
    return f"{rule.method} {' '.join(map(str, rule.points))}"


def finer_rule(rule: Rule, problem: Problem, executor: Executor) -> Rule | None:
    """The grid that checks the integration, if there is one that can be afforded."""
    sizes, rows = problem.model.parameters.random.sizes, problem.rows
    affordable = max(min(20 * rule.nodes(sizes), 200), 2 * rule.nodes(sizes), 1e8 / rows)
    method = "mvaghermite" if rule.method == "mvaghermite" else "mcaghermite"
    finer = (
        Rule(method, tuple(min(points + max(more, more * points // 8), 250) for points in rule.points))
        for more in (4, 2, 1)
    )
    return next(
        (own for own in finer if own.nodes(sizes) <= affordable and not too_large(own, problem, executor)), None
    )


def shift_notes(shifts: Floats, finer: Rule, parameters: Parameters) -> list[str]:
    if not shifts.max() > _SHIFT_THAT_MATTERS:
        return []
    return [
        f"The integration is too coarse: with {max(finer.points)} points, {parameters.names[shifts.argmax()]} "
        f"would move by {shifts.max():.2g} standard errors. Raise 'integration.points'."
    ]


def _quadrature_shift(fitted: Fitted, errors: Floats, notes: list[str]) -> float | None:
    """How far one Newton step on a finer grid moves the estimates, in standard errors."""
    likelihood, optimum = fitted.likelihood, fitted.optimum
    assert isinstance(likelihood, GeneralizedLikelihood)
    finer = finer_rule(likelihood.rule, likelihood.problem, likelihood.executor)
    if not finer or not isinstance(likelihood, NestedGeneralized):
        notes.append("The integration was not checked on a finer grid, which would be too large for this model.")
        return None
    stage("Checking the integration on a finer grid")
    point = likelihood.on_grid(finer).run(evaluate_at(optimum.point.x))
    if not (point.valid and (errors > 0).any()):
        notes.append("The integration could not be checked on a finer grid.")
        return None
    step = Axes.of(optimum.information, likelihood.sizes(point.x)).step(point.gradient)
    shifts = np.divide(
        np.abs(likelihood.parameters.jacobian(point.x) @ step), errors, np.zeros(len(errors)), where=errors > 0
    )
    notes += shift_notes(shifts, finer, likelihood.parameters)
    return float(shifts.max())


def icc_weights(model: Model) -> dict[str, Matrix]:
    parameters, structure, spec = model.parameters, model.structure.as_declared(), model.spec
    if (
        not (spec.linear or parameters.family.latent)
        or any(item.keys for item in structure.placements)
        or structure.crossed
        or parameters.random.residual
    ):
        return {}
    names = [*parameters.names, ""]
    share, shares = np.zeros(len(names)), {}
    for level in structure.levels:
        for item in level.placements:
            if not model.design.random[item.block][0].product:
                share[names.index(parameters.random.covariances[item.block].entries[0].name)] += 1
                shares[level.name] = share.tolist()
    share[names.index(RESIDUAL) if spec.linear else -1] = 1.0 if spec.linear else LATENT_VARIANCE[spec.link_name]
    return {name: [own, share.tolist()] for name, own in shares.items()}


def describe_model(model: Model) -> Row:
    parameters, structure = model.parameters, model.structure
    joint = {item.block for item in structure.placements if item.joint}
    blocks: list[Row] = []
    for index, (covariance, unit) in enumerate(zip(parameters.random.covariances, structure.units, strict=True)):
        terms = [column.name for column in model.design.random[index]]
        cells = {cell: entry.name for entry in covariance.entries for cell in entry.cells}
        shared = covariance.name == "exchangeable"
        names = [
            [
                cells.get((int(row != column), 0) if shared else (max(row, column), min(row, column)))
                for column in range(len(terms))
            ]
            for row in range(len(terms))
        ]
        between = cells.get((1, 0)) if index in joint else None
        about: Row = {
            "group": parameters.groups[index],
            "effects": unit.name,
            "keys": unit.keys,
            "covariance": covariance.name,
        }
        blocks.append(about | {"terms": terms, "parameters": names, "between_levels": between})
    series = {"group": structure.levels[-1].name, "keys": structure.path_keys}
    return {
        "structure": structure.describe(),
        "design": model.design.to_json(),
        "blocks": blocks,
        **({"residuals": residual.to_json() | series} if (residual := parameters.random.residual) else {}),
        "effect_keys": effect_keys(model),
    }


def describe_sample(prepared: Prepared) -> Row:
    census, dropped = prepared.problem.census, prepared.dropped
    return {
        "fingerprint": census.fingerprint,
        "center_keys": {means.group: means.keys for means in prepared.group_means},
        "predicted": prepared.predicted,
        "dropped": vars(dropped),
        "sample": {
            name: {
                "n": round(own.count),
                "mean": own.mean,
                "sd": (own.squares / max(own.count - 1, 1)) ** 0.5,
                "min": own.least,
                "max": own.greatest,
            }
            for name, own in census.columns.items()
            if own.count
        },
    }
