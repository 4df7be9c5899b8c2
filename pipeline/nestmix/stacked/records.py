"""The record of each fit in a stack, as `record_fit` makes it. Fits with one design share its description."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.design.centering import GroupMeans
from nestmix.estimation.newton import Axes
from nestmix.estimation.preparation import Prepared
from nestmix.execution.executor import Executor
from nestmix.inference import fit_record
from nestmix.inference.fit_record import FitRecord, Row
from nestmix.inference.standard_errors import SKIPPED
from nestmix.inference.weight_notes import row_weight_notes
from nestmix.model.small_matrices import diagonal, times
from nestmix.shards.sample import Dropped
from nestmix.spec.schema import Integration
from nestmix.stacked.covariances import Estimates
from nestmix.stacked.explained_variance import variance_parts
from nestmix.stacked.generalized import GeneralizedLikelihoods
from nestmix.stacked.likelihoods import Likelihoods
from nestmix.stacked.search import Optima
from nestmix.stacked.stack import alike
from nestmix.stacked.units import Units

_ARRAYS = ("values", "covariance", "model_covariance", "df", "slopes", "wald", "wald_covariance")


@dataclass(frozen=True)
class Samples:
    """What became of the fits' rows before they were stacked. Fits go by their numbers."""

    dropped: Mapping[int, Dropped]
    grand_means: Mapping[int, dict[str, float]]
    group_means: list[GroupMeans]


def records_of(
    executor: Executor,
    likelihoods: Likelihoods,
    optima: Optima,
    regression: Floats,
    fits: Ints,
    estimates: Estimates,
    samples: Samples,
) -> Iterator[tuple[int, FitRecord]]:
    """Each with its fit's number. `estimates` are those of `fits`."""
    problems, spec, meats, nothing = likelihoods.problems, likelihoods.model.spec, estimates.meats, Dropped()
    boundaries = _boundary_notes(units := problems.units.take(fits), estimates.vectors)
    parts = variance_parts(problems, fits, units, estimates.vectors, estimates.values)
    integration, coarse = _integration(executor, likelihoods, optima, fits, estimates)
    arrays = ([None] * len(fits) if (own := getattr(estimates, name)) is None else own.tolist() for name in _ARRAYS)
    figures = (
        problems.stack.numbers,
        optima.points.value,
        regression,
        optima.steps,
        likelihoods.rounds,
        optima.history,
    )
    rows = zip(fits.tolist(), zip(*arrays, strict=True), *(own[fits].tolist() for own in figures), strict=True)
    outlines: dict[int, tuple[list[Row], dict[str, Any], Row]] = {}
    for place, (fit, own, number, value, without, steps, rounds, history) in enumerate(rows):
        if estimates.doubtful[place] or likelihoods.apart[fit]:
            continue
        problem, dropped, boundary = problems.each[fit], samples.dropped.get(number, nothing), boundaries[place]
        if id(model := problem.model) not in outlines:
            parameters = fit_record.parameter_rows(model.parameters)
            outlines[id(model)] = parameters, fit_record.icc_weights(model), fit_record.describe_model(model)
        parameters, icc, described = outlines[id(model)]
        if samples.grand_means:
            described = described | {"design": described["design"] | {"grand_means": samples.grand_means[number]}}
        notes = [*dropped.notes(), *problems.codings[fit].notes, *row_weight_notes(executor, problem), *boundary]
        notes += meats.notes[place] if meats else ()
        notes += [SKIPPED] * (not spec.vce.variance_errors) + [fit_record.BOUNDARY_AS_KNOWN] * bool(boundary)
        notes += fit_record.icc_notes(problem) if icc else ()
        prepared = Prepared(problem, (), [], problems.example.response, dropped, samples.group_means, [])
        statistics = fit_record.fit_statistics(prepared, value, without, notes)
        statistics |= {"converged": True, "iterations": steps - 1, "boundary": bool(boundary), "rounds": rounds}
        statistics |= integration[place]
        if meats:
            strata = int(meats.strata[place]) if spec.vce.strata else None
            statistics |= {"n_clusters": int(meats.clusters[place]), "n_strata": strata}
        record = FitRecord(
            parameters=parameters,
            icc=icc,
            statistics=statistics,
            groups=fit_record.group_rows(prepared),
            iterations=fit_record.iteration_rows(
                ("newton", height, decrement) for height, decrement in history[:steps]
            ),
            model=described | fit_record.describe_sample(prepared) | {"variance_parts": parts[place]},
            notes=[*notes, *coarse.get(place, ()), *estimates.wald_notes],
            **dict(zip(_ARRAYS, own, strict=True)),
        )
        yield number, record


def _boundary_notes(units: Units, vectors: Floats) -> list[list[str]]:
    """Worded once for all the fits that lie on the same boundaries."""
    parameters, theta = units.shared, vectors[:, units.shared.spans[1]]
    signs = [units.variances(theta) == 0, vectors[:, parameters.spans[2]] == 0, np.zeros(len(theta), bool)]
    for factor in (own for own in units.factors(theta) if own.shape[1] > 1):
        lengths = np.linalg.norm(factor, axis=2, keepdims=True)
        spectrum = np.linalg.svd(factor / np.where(lengths > 0, lengths, 1.0), compute_uv=False)
        signs.append(np.count_nonzero(spectrum >= 1e-6, axis=1))
    notes: list[list[str]] = [[]] * len(vectors)
    for same in alike(*signs):
        blocks = [copy.copy(own) for own in parameters.random.covariances]
        for block, transforms in zip(blocks, units.transforms, strict=True):
            block.transform = transforms[same[0]]
        own = replace(parameters, random=replace(parameters.random, covariances=tuple(blocks)))
        found = fit_record.boundary_notes(own, vectors[same[0]])
        for fit in same.tolist():
            notes[fit] = found
    return notes


def _integration(
    executor: Executor, likelihoods: Likelihoods, optima: Optima, fits: Ints, estimates: Estimates
) -> tuple[list[Row], dict[int, list[str]]]:
    """Each fit's statistics on its grid, and the notes on those that a finer grid would move."""
    if not (isinstance(likelihoods, GeneralizedLikelihoods) and likelihoods.random.count):
        return [{}] * len(fits), {}
    rows: list[Row] = [{"integration": fit_record.rule_name(likelihoods.rule)} for _ in fits]
    if not (likelihoods.model.spec.integration or Integration()).check:
        return rows, {}
    each, notes = [likelihoods.problems.each[fit] for fit in fits], {}
    rules = [fit_record.finer_rule(likelihoods.rule, problem, executor) for problem in each]
    for rule in dict.fromkeys(rules):
        own = np.flatnonzero([other == rule for other in rules])
        if rule is None:
            likelihoods.apart[fits[own]] = True
            continue
        # A finer grid takes as much memory as several stacks.
        count = -(-rule.nodes(likelihoods.random.sizes) // (likelihoods.rule.nodes(likelihoods.random.sizes) + 20))
        for piece in np.array_split(own, min(count, len(own))):
            points = likelihoods.evaluate(fits[piece], optima.points.x[fits[piece]], True, rule)
            errors = np.sqrt(diagonal(estimates.covariance[piece]))
            likelihoods.apart[fits[piece]] |= ~(points.valid & (errors > 0).any(axis=1))
            step = Axes.of(optima.information[fits[piece]], likelihoods.sizes(points.x)).step(points.gradient)
            shifts = np.where(errors > 0, np.abs(times(estimates.jacobian[piece], step)) / errors, 0.0)
            for place, shift in zip(piece.tolist(), shifts, strict=True):
                rows[place]["quadrature_shift"] = float(shift.max())
                notes[place] = fit_record.shift_notes(shift, rule, each[place].model.parameters)
    return rows, notes
