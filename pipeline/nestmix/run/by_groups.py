"""Runs the subsets: tiny ones stacked, small ones whole and side by side, large ones in turn on all the workers."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from nestmix.arrays import Ints, offsets_of
from nestmix.errors import DataError, SpecError, StorageError
from nestmix.execution.executor import Executor, InlineExecutor
from nestmix.execution.parts import spread, zipped
from nestmix.execution.side_process import Unfit, in_side_process
from nestmix.progress import FitCounter, counting, listening, quiet
from nestmix.readers.source import Source
from nestmix.replicates.supplied_weights import weight_columns
from nestmix.run.journal import Outcome, SubsetFit
from nestmix.run.ledger import Filed, Ledger, file_outcomes
from nestmix.run.plan import Job, Plan
from nestmix.run.replicate_waves import finished
from nestmix.run.subset_rows import SubsetRows, source_over
from nestmix.run.subsets import Subset, Subsets
from nestmix.run.workspaces import BATCH
from nestmix.shards.derived_columns import Derivation
from nestmix.stacked.scope import MOST_ROWS, stackable

log = logging.getLogger("nestmix")

_SUBSETS_PER_TASK, _SUBSETS_PER_STACK = 4, 2_000
_ROWS_PER_STACK = (20_000, 200_000)

Fit = Callable[[Executor, Source, Job, Subset], Outcome]
_Part = tuple[tuple[pa.Table, Ints], Subsets]
"""The rows of some subsets, one subset after another; how many each has; and the subsets."""
_Task = Callable[[_Part, Source, Job, int], dict[str, Outcome]]


def for_each_subset(executor: Executor, plan: Plan, fit: Fit) -> Ledger:
    """A part that has only some replicates of each subset leaves its work in the journal, and the ledger empty."""
    source, job, subsets = plan.source, plan.job, plan.subsets
    ledger = Ledger(job.spec, job.journal, len(subsets), executor.task_memory)
    waiting = _resume(job, subsets, ledger) if job.saved else ledger.waiting
    if len(waiting) < len(subsets):
        log.info(f"Resuming: {len(subsets) - len(waiting):,} of {len(subsets):,} fit(s) were finished")
    if not subsets.labels.num_columns:
        for subset in subsets.take(waiting):
            outcome = fit(executor, source, job, subset)
            ledger.add_outcomes([(0, subset.name, outcome)] if _is_whole(job) else [])
        return ledger
    limit = _most_rows_for_a_task(executor, plan)
    small = subsets.rows[waiting] <= limit
    counter = FitCounter(len(waiting), *_fits_in_a_subset(plan))
    with listening(counter.hear):
        if small.any():
            _side_by_side(executor, plan, fit, waiting[small], limit, ledger, counter)
        for place in waiting[~small].tolist():
            subset = subsets[place]
            log.info(f"Fitting {subset.describe()}")
            with counting(place):
                outcome = _attempt(fit, executor, source, job, subset)
            if filed := _filed({subset.name: outcome}, job, plan.labels.num_rows > 1):
                ledger.add(np.array([place]), filed)
            counter.finish(place, 1)
    return ledger


def _most_rows_for_a_task(executor: Executor, plan: Plan) -> int:
    """A larger subset would not fit in a task's memory, or would keep the other threads waiting."""
    room = executor.task_memory // (8 * (6 * plan.columns + 30))
    return min(room, max(200_000, plan.source.rows // (2 * executor.threads)))


def _is_whole(job: Job) -> bool:
    return job.share[1] == 1


def _filed(outcomes: dict[str, Outcome], job: Job, sharing: bool) -> Filed | None:
    return file_outcomes(job.spec, outcomes, job.journal, sharing, save=True) if outcomes and _is_whole(job) else None


def _fits_in_a_subset(plan: Plan) -> tuple[int, bool]:
    """And whether that is all. A jackknife's replicates are left out, since each subset has its own number."""
    spec, (index, parts) = plan.job.spec, plan.job.share
    columns = weight_columns(spec.replicates, plan.source.schema.names)
    replicates = len(columns) or (spec.replicates and spec.replicates.count) or 0
    values = max(map(len, spec.plausible_values.values()), default=1)
    return values * (1 + len(range(index, replicates, parts))), bool(replicates) or not spec.replicates


def _resume(job: Job, subsets: Subsets, ledger: Ledger) -> Ints:
    """Enters the saved work in the ledger, and returns the places of the subsets that are still to be fitted."""
    if bundles := job.journal.names_in("bundles", "arrow"):
        ledger.add_saved(sorted(bundles), subsets.names)
    bundled, alone = job.journal.load_bundled_records(), job.journal.names_in("fits")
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
    if _is_whole(job):
        ledger.add_outcomes((place, subsets.names[place], outcome) for place, outcome in saved.items())
    return np.setdiff1d(waiting, list(saved))


def _attempt(fit: Fit, executor: Executor, source: Source, job: Job, subset: Subset) -> Outcome:
    try:
        return fit(executor, source, job, subset)
    except StorageError:
        raise
    except (DataError, SpecError) as error:
        failed = SubsetFit([], failure=str(error))
        if job.share[0] == 0 and not _is_whole(job):
            job.journal.save_fit(subset.name, failed)
        elif job.share[0]:
            # The subset's record is the first part's, and may hold a good fit.
            job.journal.save(f"failures/{subset.name}", {"failure": failed.failure})
        return Outcome(failed)


def _side_by_side(
    executor: Executor, plan: Plan, fit: Fit, places: Ints, limit: int, ledger: Ledger, counter: FitCounter
) -> None:
    job, subsets, (least, most) = plan.job, plan.subsets.take(places), _ROWS_PER_STACK
    # Work is saved and reported task by task, and a generalized model's rows take several times as long.
    most = most if job.spec.linear else max(most // 4, least)
    target = min(max(-(-int(subsets.rows.sum()) // executor.threads), least), most, limit // 2 + 1)
    rows = SubsetRows.deal(executor, plan.tables, subsets, target)
    setting = _Setting(*_once_derived(plan.source, job), executor.task_memory, plan.labels.num_rows > 1)
    left = np.ones(len(subsets), bool)

    def run(task: _Task, chosen: Ints, most_subsets: int) -> None:
        runs = rows.runs(chosen, subsets.rows, target, most_subsets)
        parts = zipped(tuple(map(rows.of, runs)), spread(map(subsets.take, runs)))
        numbered = zipped(parts, spread(int(places[run[0]]) for run in runs))
        with contextlib.closing(executor.as_completed(fit_and_file, numbered, task, setting)) as finishing:
            for index, (done, filed) in finishing:
                left[runs[index][done]] = False
                if filed:
                    ledger.add(places[runs[index][done]], filed)
                counter.finish(int(places[runs[index][0]]), len(done))

    if stackable(job.spec):
        from nestmix.run.stacked_subsets import fit_stacked

        run(fit_stacked, np.flatnonzero(subsets.rows <= MOST_ROWS), _SUBSETS_PER_STACK)
    run(partial(_run_here, fit), np.flatnonzero(left), 1 if job.spec.replicates else _SUBSETS_PER_TASK)


@dataclass(frozen=True)
class _Setting:
    """What every task needs. With `sharing`, the batch has several fits, which may share their files."""

    about: Source
    job: Job
    memory: int
    sharing: bool


def fit_and_file(numbered: tuple[_Part, int], task: _Task, setting: _Setting) -> tuple[Ints, Filed | None]:
    """The positions of the subsets that the task has finished, and their bundle."""
    (part, number), job = numbered, setting.job
    # A folder in a program's own memory, say, is out of another process's reach.
    if job.journal.work and in_side_process() and not job.journal.work.exists(f"{BATCH}.json"):
        raise Unfit(f"A side process cannot see {job.journal.work}.")
    names = part[1].names
    with quiet(), counting(number):
        outcomes = task(part, setting.about, job, setting.memory)
    done = [position for position, name in enumerate(names) if name in outcomes]
    in_order = {names[position]: outcomes[names[position]] for position in done}
    return np.array(done, np.int64), _filed(in_order, job, setting.sharing)


def _once_derived(source: Source, job: Job) -> tuple[Source, Job]:
    """For tasks whose rows have the derived columns and the lags already."""
    varying = Derivation.of(job.spec, source.labels).varying
    derive = {name: text for name, text in job.spec.derive.items() if name in varying}
    about = replace(
        source,
        pieces=(),
        files=(),
        kept=(),
        sharded_by=(),
        labels={name: own for name, own in source.labels.items() if name not in job.spec.derive},
        stored_types={name: own for name, own in source.stored_types.items() if name not in job.spec.derive},
    )
    return about, replace(job, spec=job.spec.model_copy(update={"derive": derive, "panel": None}))


def _run_here(fit: Fit, part: _Part, about: Source, job: Job, memory: int) -> dict[str, Outcome]:
    ((table, sizes), subsets), outcomes = part, {}
    for subset, start, size in zip(subsets, offsets_of(sizes), sizes, strict=False):
        source = source_over(table.slice(start, size), about)
        outcomes[subset.name] = _attempt(fit, InlineExecutor(memory), source, job, subset)
    return outcomes
