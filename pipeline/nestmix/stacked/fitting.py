"""The pipeline for many small fits: sample → stack → prepare → maximize → inference."""

import contextlib
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, Mask, offsets_of, to_numpy
from nestmix.design.centering import GroupMeans, center_apart
from nestmix.errors import DataError, SpecError
from nestmix.estimation.fitting import ITERATIONS
from nestmix.estimation.infinite_estimates import doubtful_information, locations
from nestmix.inference.effects import Tables
from nestmix.inference.fit_record import FitRecord
from nestmix.shards.derived_columns import Derivation
from nestmix.shards.sample import Sample
from nestmix.shards.survey_design import needs_design
from nestmix.stacked.covariances import estimates_of
from nestmix.stacked.designs import Setting
from nestmix.stacked.effects import effect_tables
from nestmix.stacked.generalized import GeneralizedLikelihoods
from nestmix.stacked.likelihoods import Likelihoods
from nestmix.stacked.linear import LinearLikelihoods
from nestmix.stacked.maxima import with_higher_maxima
from nestmix.stacked.preparation import Problems, problems_of
from nestmix.stacked.records import Samples, records_of
from nestmix.stacked.search import Optima, maximize
from nestmix.stacked.stack import FIT, Stack, stacks_of


@dataclass(frozen=True)
class Fits:
    """The records by the fits' numbers; and tables by grouping, whose first column has those numbers.

    A fit without a record is left to be made on its own, and its rows in the tables mean nothing.
    """

    records: dict[int, FitRecord] = field(default_factory=dict)
    effects: list[Tables] = field(default_factory=list)
    group_means: list[Tables] = field(default_factory=list)


@np.errstate(all="ignore")
def fit_together(table: pa.Table, sizes: Ints, setting: Setting) -> Fits:
    """The table has the rows of one fit after another, `sizes` in number."""
    fits, starts = Fits(), offsets_of(sizes)
    table, waiting = table.append_column(FIT, pa.array(np.repeat(np.arange(len(sizes)), sizes))), [(0, len(sizes))]
    while waiting:
        first, stop = waiting.pop()
        try:
            own = _fit_rows(table.slice(starts[first], starts[stop] - starts[first]), setting)
        except (DataError, SpecError):
            # Some of these fits have rows that are refused. Halving finds them.
            middle = (first + stop) // 2
            waiting += [(middle, stop), (first, middle)] if stop - first > 4 else []
            continue
        fits = Fits(fits.records | own.records, fits.effects + own.effects, fits.group_means + own.group_means)
    return fits


def _fit_rows(table: pa.Table, setting: Setting) -> Fits:
    spec, fits = setting.spec, Fits()
    table, dropped = Sample.of(spec, Derivation.of(spec, setting.labels)).split_apart(table, to_numpy(table[FIT]))
    if dropped and needs_design(spec, 1):
        # Their clusters are to be counted before the rows were lost.
        table = table.filter(
            pa.array(~np.isin(to_numpy(table[FIT]), [fit for fit, own in dropped.items() if own.total]))
        )
    for raw in stacks_of(table, spec) if table.num_rows else ():
        stack, samples, means = _centred(raw, Samples(dropped, {}, []), setting)
        fits.group_means.append(means)
        for problems in problems_of(stack, setting):
            # One singular matrix stops LAPACK for all the fits.
            with contextlib.suppress(np.linalg.LinAlgError):
                _fit_problems(problems, samples, setting, fits)
    return fits


def _centred(stack: Stack, samples: Samples, setting: Setting) -> tuple[Stack, Samples, Tables]:
    shard, means = center_apart(stack.shard, stack.structure, setting.spec, FIT)
    grand = {row.pop(FIT): row for row in means.pop("")[1].to_pylist()} if "" in means else {}
    samples = Samples(samples.dropped, grand, [GroupMeans(group, keys, ()) for group, (keys, _) in means.items()])
    return replace(stack, table=shard.table), samples, {group: table for group, (_, table) in means.items()}


def _fit_problems(problems: Problems, samples: Samples, setting: Setting, fits: Fits) -> None:
    spec, options = setting.spec, setting.spec.optimizer
    likelihoods: Likelihoods = LinearLikelihoods(problems) if spec.linear else GeneralizedLikelihoods(problems)
    start, regression = likelihoods.start()
    iterations = ITERATIONS["newton"] if options.iterations is None else options.iterations
    optima = maximize(likelihoods, start, options.tolerance, iterations)
    likelihoods.rounds += optima.rounds
    likelihoods.apart |= optima.failed | ~regression.valid
    likelihoods.apart |= _running_off(likelihoods, optima)
    likelihoods.apart |= with_higher_maxima(likelihoods, optima, regression)
    if not len(own := np.flatnonzero(~likelihoods.apart)):
        return
    points, units = optima.points[own], problems.units.take(own)
    estimates = estimates_of(likelihoods, units, points, optima.information[own], optima.zeroed[own])
    records = dict(records_of(setting.executor, likelihoods, optima, regression.value, own, estimates, samples))
    if spec.effects and likelihoods.random.covariances:
        fits.effects.append(effect_tables(likelihoods, units, points))
    fits.records.update(records)


def _running_off(likelihoods: Likelihoods, optima: Optima) -> Mask:
    """The fits that come anywhere near what `judged` and `fit_prepared` refuse."""
    parameters, spec = likelihoods.parameters, likelihoods.model.spec
    if not isinstance(likelihoods, GeneralizedLikelihoods):
        return np.asarray(~(likelihoods.complete(optima.points)[:, -1] > np.log(1e-5)))
    information: Floats = np.nan_to_num(optima.information) / likelihoods.scale[:, None, None]
    own = locations(parameters)
    least = np.linalg.eigvalsh(information[:, own][..., own]).min(axis=1, initial=np.inf)
    if parameters.family.auxiliary_kind == "residual":
        least = np.minimum(least, np.abs(information[:, -1, -1]))
    # An estimate that stands for infinity has no error.
    infinite = parameters.family.reciprocal & (optima.points.x[:, -1] == 0)
    rows = np.array([problem.rows for problem in likelihoods.problems.each])
    doubtful = least < 10 * doubtful_information(rows, spec.optimizer.tolerance)
    return np.asarray(doubtful | infinite | likelihoods.running_away(optima.points.x, finished=True))
