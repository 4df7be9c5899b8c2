"""Runs the subsets: small ones in batches that run side by side, large ones in turn on all the workers."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Ints
from nestmix.errors import CapacityError
from nestmix.execution.executor import Executor, InlineExecutor
from nestmix.execution.parts import spread, zipped
from nestmix.execution.side_process import Unfit, in_side_process
from nestmix.progress import FitCounter, counting, listening, quiet, stage
from nestmix.readers.source import Source
from nestmix.replicates.supplied_weights import weight_columns
from nestmix.run.batches import Refusal
from nestmix.run.journal import Outcome, SubsetFit
from nestmix.run.ledger import Filed, Ledger, file_outcomes
from nestmix.run.plan import Job, Plan
from nestmix.run.replicate_waves import finished
from nestmix.run.samples import LargeSample, Samples, SmallSamples
from nestmix.run.subset_rows import SubsetRows
from nestmix.run.subsets import Subsets
from nestmix.run.workspaces import BATCH
from nestmix.shards.derived_columns import Derivation
from nestmix.spec.random_effects import INTERCEPT_ONLY, random_blocks

log = logging.getLogger("nestmix")

_FITS_PER_TASK, _FEWEST_FITS_PER_TASK, _SLOW_FITS_PER_TASK, _REPLICATES_PER_TASK = 2_000, 40, 32, 400
_ROWS_PER_TASK = (20_000, 200_000)

Fit = Callable[[Executor, Job, Samples], Iterator[tuple[int, Outcome | Refusal]]]
_Part = tuple[tuple[pa.Table, Ints], Subsets]
"""The rows of some subsets, one subset after another; how many each has; and the subsets."""
_Bundles = list[tuple[Ints, Filed]]
"""Each with the places of its fits among the subsets that were fitted together."""


def for_each_subset(executor: Executor, plan: Plan, fit: Fit) -> Ledger:
    """Fit every subset that is not saved yet, and return the ledger of all.

    A part that has only some replicates of each subset leaves its work in the journal, and the ledger empty.
    """
    source, job, subsets = plan.source, plan.job, plan.subsets
    ledger = Ledger(job.spec, job.journal, len(subsets), executor.task_memory)
    waiting = _resume(job, subsets, ledger) if job.saved else ledger.waiting
    if len(waiting) < len(subsets):
        log.info(f"Resuming: {len(subsets) - len(waiting):,} of {len(subsets):,} fit(s) were finished")
    fits_each, all_known = _fits_in_a_subset(plan)
    if not subsets.labels.num_columns:
        if len(waiting):
            _fit_all_rows(executor, plan, fit, ledger, fits_each)
        return ledger
    limit = _most_rows_for_a_task(executor, plan)
    small = subsets.rows[waiting] <= limit
    counter = FitCounter(len(waiting), fits_each, all_known)
    with listening(counter.hear):
        if small.any():
            _side_by_side(executor, plan, fit, waiting[small], limit, ledger, counter)
        for place in waiting[~small].tolist():
            log.info(f"Fitting {subsets[place].describe()}")
            subset = subsets.take(np.array([place]))
            with counting(place):
                results = dict(fit(executor, job, LargeSample(source, subset)))
            for _, filed in _filed(results, subset, job, plan.labels.num_rows > 1):
                ledger.add(np.array([place]), filed)
            counter.finish(place, 1)
    return ledger


def _fit_all_rows(executor: Executor, plan: Plan, fit: Fit, ledger: Ledger, fits: int) -> None:
    """Fit a spec with no by-groups or windows. Its `fits` are counted unless they are replicates, which count down."""
    counted = fits > 1 and not plan.job.spec.replicates
    with listening(FitCounter(int(counted), fits, counted).hear), counting(0):
        ((_, outcome),) = fit(executor, plan.job, LargeSample(plan.source, plan.subsets))
    if not isinstance(outcome, Outcome):
        raise outcome
    if _has_all_replicates(plan.job):
        ledger.add_outcomes([(0, plan.subsets.names[0], outcome)])


def _most_rows_for_a_task(executor: Executor, plan: Plan) -> int:
    """The largest subset to fit within one task: it fits in memory, and keeps no other thread waiting."""
    if plan.job.spec.replicates and len(plan.subsets) ** 2 < executor.threads:
        # So few subsets keep more threads busy with their replicates.
        return -1
    room = executor.task_memory // (8 * (6 * plan.columns + 30))
    return min(room, max(200_000, plan.source.rows // (2 * executor.threads)))


def _has_all_replicates(job: Job) -> bool:
    return job.share[1] == 1


def _fits_in_a_subset(plan: Plan) -> tuple[int, bool]:
    """How many fits a subset takes, and whether that is all: a jackknife's number is not known in advance."""
    spec, (index, parts) = plan.job.spec, plan.job.share
    columns = weight_columns(spec.replicates, plan.source.schema.names)
    replicates = len(columns) or (spec.replicates and spec.replicates.count) or 0
    values = max(map(len, spec.plausible_values.values()), default=1)
    return values * (1 + len(range(index, replicates, parts))), bool(replicates) or not spec.replicates


def _resume(job: Job, subsets: Subsets, ledger: Ledger) -> Ints:
    """Enters the saved work in the ledger, and returns the places of the subsets that are still to be fitted."""
    if bundles := job.journal.names_in("bundles", "arrow"):
        ledger.add_saved(sorted(bundles), subsets.names)
    bundled = job.journal.load_bundled_records()
    alone = job.journal.names_in("fits")
    waiting = ledger.waiting
    if not (bundled or alone):
        return waiting
    saved = {}
    for place in waiting.tolist():
        name = subsets.names[place]
        if name in bundled:
            saved[place] = Outcome(bundled[name])
        elif name in alone and (outcome := finished(job, subsets[place])):
            saved[place] = outcome
    if _has_all_replicates(job):
        ledger.add_outcomes((place, subsets.names[place], outcome) for place, outcome in saved.items())
    return np.setdiff1d(waiting, list(saved))


def _filed(results: dict[int, Outcome | Refusal], subsets: Subsets, job: Job, sharing: bool) -> _Bundles:
    """A subset that is refused fails alone. If it only lacked capacity, its bundle stays out of the journal."""
    names = subsets.names
    outcomes = [_outcome(job, name, results[place]) for place, name in enumerate(names)]
    if not _has_all_replicates(job):
        return []
    lasting = np.array([not isinstance(results[place], CapacityError) for place in range(len(names))])
    bundles = []
    for save in (True, False):
        places = np.flatnonzero(lasting == save)
        if named := {names[place]: outcomes[place] for place in places.tolist()}:
            bundles.append((places, file_outcomes(job.spec, named, job.journal, sharing, save)))
    return bundles


def _outcome(job: Job, name: str, result: Outcome | Refusal) -> Outcome:
    """A failure that no saved bundle will hold is saved here, for `collect`."""
    if isinstance(result, Outcome):
        return result
    failed = SubsetFit([], failure=str(result))
    if job.share[0] or isinstance(result, CapacityError):
        # Resuming passes over these. The subset's own record may hold a good fit, from the first part or a later run.
        job.journal.save(f"failures/{name}", {"failure": failed.failure})
    elif not _has_all_replicates(job):
        job.journal.save_fit(name, failed)
    return Outcome(failed)


def _side_by_side(
    executor: Executor, plan: Plan, fit: Fit, places: Ints, limit: int, ledger: Ledger, counter: FitCounter
) -> None:
    """Fit the subsets at `places`, of at most `limit` rows each, in parallel tasks, and enter them in the ledger."""
    job = plan.job
    subsets = plan.subsets.take(places)
    least, most = _ROWS_PER_TASK
    # Work is saved and reported task by task, and some models' rows take several times as long.
    one_effect = [block.terms for block in random_blocks(job.spec)] == [INTERCEPT_ONLY]
    quick = (job.spec.linear or one_effect) and not (job.spec.residuals or job.spec.scaled_f)
    most = most if quick else max(most // 4, least)
    target = min(max(-(-int(subsets.rows.sum()) // executor.threads), least), most, limit // 2 + 1)
    stage("Dealing out the rows")
    rows = SubsetRows.deal(executor, plan.tables, subsets, target)
    setting = _Setting(*_once_derived(plan.source, job), executor.task_memory, plan.labels.num_rows > 1)
    runs = rows.runs(subsets.rows, target, _subsets_per_task(plan, len(subsets), executor.threads))
    parts = zipped(tuple(map(rows.of, runs)), spread(map(subsets.take, runs)))
    numbered = zipped(parts, spread(int(places[run[0]]) for run in runs))
    with contextlib.closing(executor.as_completed(fit_and_file, numbered, fit, setting)) as finishing:
        for index, bundles in finishing:
            for within_run, filed in bundles:
                ledger.add(places[runs[index][within_run]], filed)
            counter.finish(int(places[runs[index][0]]), len(runs[index]))


def _subsets_per_task(plan: Plan, count: int, threads: int) -> int:
    """How many of `count` subsets a task gets: seconds' worth, since it saves only at its end, and some for all."""
    spec = plan.job.spec
    (fits_each, all_known) = _fits_in_a_subset(plan)
    if spec.replicates or spec.interval == "profile":
        most_fits = _REPLICATES_PER_TASK if spec.replicates else _SLOW_FITS_PER_TASK
        return max(min(most_fits // fits_each, _SLOW_FITS_PER_TASK, count // (4 * threads)), 1) if all_known else 1
    return max(min(_FITS_PER_TASK, max(-(-count // threads) * fits_each, _FEWEST_FITS_PER_TASK)) // fits_each, 1)


@dataclass(frozen=True)
class _Setting:
    """What every task needs. With `sharing`, the batch has several fits, which may share their files."""

    source: Source
    job: Job
    memory: int
    sharing: bool


def fit_and_file(numbered: tuple[_Part, int], fit: Fit, setting: _Setting) -> _Bundles:
    """A task: the fits of some small subsets, in bundles."""
    ((table, sizes), subsets), number = numbered
    job = setting.job
    # A folder in a program's own memory, say, is out of another process's reach.
    if job.journal.work and in_side_process() and not job.journal.work.exists(f"{BATCH}.json"):
        raise Unfit(f"A side process cannot see {job.journal.work}.")
    with quiet(), counting(number):
        samples = SmallSamples(table, sizes, setting.source, subsets)
        results = dict(fit(InlineExecutor(setting.memory), job, samples))
    return _filed(results, subsets, job, setting.sharing)


def _once_derived(source: Source, job: Job) -> tuple[Source, Job]:
    """The source and job for tasks whose rows already have their derived columns and lags."""
    varying = Derivation.of(job.spec, source.labels).varying
    derive = {name: text for name, text in job.spec.derive.items() if name in varying}
    without_rows = replace(
        source,
        pieces=(),
        files=(),
        kept=(),
        sharded_by=(),
        labels={name: codes for name, codes in source.labels.items() if name not in job.spec.derive},
        stored_types={name: kind for name, kind in source.stored_types.items() if name not in job.spec.derive},
    )
    return without_rows, replace(job, spec=job.spec.model_copy(update={"derive": derive, "panel": None}))
