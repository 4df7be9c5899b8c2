"""The pipeline: spec → read → shard → prepare → maximize → inference → replicates → Parquet.

It takes a batch of samples at a time. A single fit is a batch of one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from nestmix.arrays import Ints
from nestmix.errors import DataError
from nestmix.estimation.fitting import fit_prepared
from nestmix.estimation.preparation.prepare import Prepared, prepare
from nestmix.estimation.preparation.stack_limits import MOST_ROWS
from nestmix.execution.executor import Executor, InlineExecutor
from nestmix.execution.parts import Parts, identity, spread
from nestmix.inference.effects import Tables
from nestmix.inference.fit_record import FitRecord, record_fits
from nestmix.likeness import alone
from nestmix.progress import count_fits
from nestmix.replicates.refits import Origin
from nestmix.replicates.schemes import Scheme
from nestmix.results.contents import Stored
from nestmix.run.batches import Refusal, in_batches
from nestmix.run.by_groups import for_each_subset
from nestmix.run.checkpoints import checkpointed
from nestmix.run.effect_files import by_plausible_value, effects_to_write, shared_files, write_effects
from nestmix.run.journal import Outcome, SubsetFit
from nestmix.run.model_data import open_data
from nestmix.run.plan import Job, Options, planned, save_part
from nestmix.run.replicate_waves import discard_other_design, replicate_in_waves, scheme_for
from nestmix.run.result_tables import assemble
from nestmix.run.samples import Samples
from nestmix.run.workspaces import published
from nestmix.shards.plausible_values import value_count
from nestmix.shards.stacking import with_later_values
from nestmix.shards.survey_design import SurveyDesign
from nestmix.spec.schema import Spec

_ROWS_OF_LATER_VALUES = 200_000


def run(executor: Executor, spec: Spec, data: Any, options: Options) -> Stored | None:
    """The result; or None for a part of a job array, whose work waits in the folder for `collect`."""
    source = open_data(executor, spec, data)
    with planned(executor, source, spec, options) as plan:
        ledger = for_each_subset(executor, plan, fit_samples)
        if options.part:
            save_part(plan, options.part)
            return None
        journal = plan.job.journal
        result = assemble(plan.job.spec, plan.labels, ledger, plan.notes, journal.staged)
        return published(result, options.out, journal.work) if options.out and journal.work else result


def fit_samples(executor: Executor, job: Job, samples: Samples) -> Iterator[tuple[int, Outcome | Refusal]]:
    """The outcome of each by-group or window, by its place; in a plain fit, of all the rows."""
    every = np.arange(len(samples.subsets))
    # Parts that share out a sample's replicates find its fit in the journal, where only a batch of one saves it.
    batches = every[:, None] if job.share[1] > 1 else [every]
    for places, outcomes in in_batches(batches, partial(_fit_batch, executor, job, samples)):
        yield from zip(places.tolist(), outcomes if isinstance(outcomes, list) else [outcomes], strict=True)


def _fit_batch(executor: Executor, job: Job, samples: Samples, places: Ints) -> list[Outcome]:
    """Fit the subsets at `places` together, under every plausible value, with their effects and replicates."""
    source = samples.source
    subsets = samples.subsets.take(places)
    first = prepare(executor, samples.sharded(executor, job, places), job.spec, source.orders)
    designs = samples.survey_designs(executor, job.spec, places, first.raw)
    schemes: list[Scheme | None] = [None] * len(places)
    if job.spec.replicates:
        rows = samples.rows_of(places)[0]
        schemes = [scheme_for(executor, rows, first, sample, design) for sample, design in enumerate(designs)]
    fits = [_fit(executor, job, first, np.arange(len(places)), designs, f"{subsets.names[0]}-0")]
    fits += _later_values(executor, job, samples, first, designs, subsets.names)

    records = _in_order([fit.numbers for fit in fits], [fit.records for fit in fits])
    origins = _in_order([fit.numbers for fit in fits], [fit.origins for fit in fits]) if schemes[0] else []
    effects = by_plausible_value(executor, [(fit.numbers, fit.effects) for fit in fits if fit.effects], len(places))
    # Only the origins are needed from here on, and the replicates want the memory.
    del fits
    if len(places) > 1:
        held, spans = shared_files(source, job, subsets, effects, first.group_means)
        names = [tuple(of_sample) for of_sample in spans]
    else:
        files = write_effects(executor, source, job, subsets[0], effects, first.group_means)
        held = {name: table for name, table in files.items() if table is not None}
        spans = [{}]
        names = [tuple(files)]
    del effects

    outcomes = []
    count = len(places)
    for sample, (subset, scheme) in enumerate(zip(subsets.names, schemes, strict=True)):
        fit = SubsetFit(records[sample::count], scheme.formula if scheme else None, names[sample], None, spans[sample])
        if designs[sample] and scheme:
            discard_other_design(job, subset, scheme.formula)
        if count == 1 and job.share[0] == 0 and job.saved:
            job.journal.save_fit(subset, fit)
        refits = replicate_in_waves(executor, scheme, origins[sample::count], job, subset) if scheme else {}
        outcomes.append(Outcome(fit, refits, held))
    return outcomes


@dataclass(frozen=True)
class _Fits:
    """Fits that were made together. Of S samples, sample s with the plausible value v has the number v·S + s."""

    numbers: Ints
    records: list[FitRecord]
    origins: list[Origin]
    effects: Parts[Tables]


def _fit(
    executor: Executor, job: Job, prepared: Prepared, numbers: Ints, designs: Sequence[SurveyDesign | None], name: str
) -> _Fits:
    """Fit a prepared batch, and record it. Only a batch of one takes long enough to keep a checkpoint, under `name`."""
    start = checkpointed(job.start, job.journal, name, prepared) if len(numbers) == 1 else job.start
    fitted = fit_prepared(executor, prepared, start)
    records = record_fits(prepared, fitted, designs)
    origins = [Origin.of(fitted, sample) for sample in range(len(numbers)) if job.spec.replicates]
    count_fits(len(numbers))
    return _Fits(numbers, records, origins, effects_to_write(executor, job, fitted))


def _later_values(
    executor: Executor,
    job: Job,
    samples: Samples,
    first: Prepared,
    designs: list[SurveyDesign | None],
    names: Sequence[str],
) -> list[_Fits]:
    """The fits of the samples under each plausible value but the first."""
    sharded = first.raw
    count = len(first.batch)
    numbers = np.arange(count, count * value_count(sharded.sample.derivation))
    if not len(numbers):
        return []
    size = 1
    if len(sharded.shards) == 1 and sharded.rows.max() <= MOST_ROWS and not sharded.structure.split:
        sharded = replace(sharded, shards=spread(executor.map(identity, sharded.shards)))
        executor = InlineExecutor(executor.task_memory)
        size = _ROWS_OF_LATER_VALUES // int(sharded.rows.max())

    def fit_values(numbers: Ints) -> _Fits:
        values, places = np.divmod(numbers, count)
        codings = [first.codings[place] for place in places.tolist()]
        with_values = with_later_values(sharded, places, values)
        prepared = prepare(executor, with_values, job.spec, samples.source.orders, codings)
        same_parameters = prepared.batch.model.parameters.names == first.batch.model.parameters.names
        if not same_parameters or prepared.predicted or first.predicted:
            raise DataError(
                f"Plausible value {values[0] + 1} does not give the same parameters and rows as the first, so they "
                "cannot be pooled. A level is absent from one of them, or a term is collinear or a perfect predictor."
            )
        checkpoint = f"{names[places[0]]}-{values[0]}"
        return _fit(executor, job, prepared, numbers, [designs[place] for place in places], checkpoint)

    fits = []
    refusals = dict[int, Refusal]()
    for some, outcome in in_batches(np.split(numbers, range(size, len(numbers), size)), fit_values):
        if isinstance(outcome, _Fits):
            fits.append(outcome)
        else:
            refusals[int(some[0])] = outcome
            if size == 1:
                break
    if refusals and alone(np.isin(np.arange(count), np.array(list(refusals)) % count)):
        raise refusals[min(refusals)]
    return fits


def _in_order(numbers: list[Ints], items: list[list[Any]]) -> list[Any]:
    """The items of all the lists, by their numbers."""
    flat = [item for several in items for item in several]
    return [flat[place] for place in np.argsort(np.concatenate(numbers)).tolist()]
