"""Runs the subsets: tiny ones stacked, small ones whole and side by side, large ones in turn on all the workers."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import pyarrow as pa

from nestmix.arrays import Ints, offsets_of
from nestmix.errors import DataError, SpecError, StorageError
from nestmix.execution.executor import Executor, InlineExecutor
from nestmix.execution.parts import spread, zipped
from nestmix.execution.side_process import Unfit, in_side_process
from nestmix.progress import Countdown, quiet
from nestmix.readers.source import Source
from nestmix.run.journal import Outcome, SubsetFit
from nestmix.run.plan import Job, Plan
from nestmix.run.replicate_waves import finished
from nestmix.run.subset_rows import SubsetRows, source_over
from nestmix.run.subsets import Subset
from nestmix.run.workspaces import BATCH
from nestmix.shards.derived_columns import Derivation
from nestmix.stacked.scope import MOST_ROWS, stackable

log = logging.getLogger("nestmix")

_SUBSETS_PER_TASK, _SUBSETS_PER_STACK = 4, 2_000
_ROWS_PER_STACK = (20_000, 200_000)

Fit = Callable[[Executor, Source, Job, Subset], Outcome]
_Pack = Callable[[list[Subset]], object]
_Task = Callable[..., dict[str, Outcome]]


def for_each_subset(executor: Executor, plan: Plan, fit: Fit) -> list[Outcome]:
    source, job, subsets, columns = plan.source, plan.job, plan.subsets, plan.columns
    outcomes = _saved(job, subsets) if job.saved else {}
    if outcomes:
        log.info(f"Resuming: {len(outcomes):,} of {len(subsets):,} fit(s) were finished")
    waiting = [subset for subset in subsets if subset.name not in outcomes]
    limit = min(executor.task_memory // (8 * (6 * columns + 30)), max(200_000, source.rows // (2 * executor.threads)))
    small = [subset for subset in waiting if subset.label.num_columns and subset.rows <= limit]
    if small:
        outcomes |= _side_by_side(executor, plan, fit, small, limit)
    for subset in (subset for subset in waiting if subset.name not in outcomes):
        if subset.label.num_columns:
            log.info(f"Fitting {subset.describe()}")
        outcomes[subset.name] = _attempt(fit, executor, source, job, subset)
    return [outcomes[subset.name] for subset in subsets]


def _saved(job: Job, subsets: list[Subset]) -> dict[str, Outcome]:
    bundled, alone = job.journal.load_bundles(), job.journal.names_in("fits")
    outcomes = {own.name: Outcome(bundled[own.name]) for own in subsets if own.name in bundled}
    return outcomes | {own.name: outcome for own in subsets if own.name in alone and (outcome := finished(job, own))}


def _attempt(fit: Fit, executor: Executor, source: Source, job: Job, subset: Subset) -> Outcome:
    try:
        return fit(executor, source, job, subset)
    except StorageError:
        raise
    except (DataError, SpecError) as error:
        if not subset.label.num_columns:
            raise
        failed = SubsetFit([], failure=str(error))
        if job.share[0] == 0:
            job.journal.save_fit(subset.name, failed)
        else:
            # The subset's record is the first part's, and may hold a good fit.
            job.journal.save(f"failures/{subset.name}", {"failure": failed.failure})
        return Outcome(failed)


def _side_by_side(executor: Executor, plan: Plan, fit: Fit, subsets: list[Subset], limit: int) -> dict[str, Outcome]:
    job, sizes, (least, most) = plan.job, [subset.rows for subset in subsets], _ROWS_PER_STACK
    # Work is saved and reported task by task, and a generalized model's rows take several times as long.
    most = most if job.spec.linear else max(most // 4, least)
    target = min(max(-(-sum(sizes) // executor.threads), least), most, limit // 2 + 1)
    rows, (about, inner) = SubsetRows.deal(executor, plan.tables, subsets, target), _once_derived(plan.source, job)
    outcomes: dict[str, Outcome] = {}

    def run(task: _Task, pack: _Pack, runs: list[list[int]], countdown: Countdown) -> None:
        parts = zipped(tuple(map(rows.of, runs)), spread(pack([subsets[at] for at in run]) for run in runs))
        finishing = executor.as_completed(_in_reach, parts, task, about, inner, executor.task_memory)
        with contextlib.closing(finishing):
            for _, done in finishing:
                outcomes.update(done)
                countdown.advance(len(done))

    if stackable(job.spec) and (tiny := [at for at, size in enumerate(sizes) if size <= MOST_ROWS]):
        from nestmix.run.stacked_subsets import fit_stacked

        runs = rows.runs(tiny, sizes, target, _SUBSETS_PER_STACK)
        run(fit_stacked, _names_and_labels, runs, Countdown("Fits", len(subsets)))
    left = [at for at, subset in enumerate(subsets) if subset.name not in outcomes]
    runs = rows.runs(left, sizes, target, 1 if job.spec.replicates else _SUBSETS_PER_TASK)
    countdown = Countdown("Remaining fits" if outcomes else "Fits", len(left))
    run(partial(_run_here, fit), _detached, runs, countdown)
    return outcomes


def _in_reach(part: object, task: _Task, about: Source, job: Job, memory: int) -> dict[str, Outcome]:
    """A folder in a program's own memory, say, is out of another process's reach."""
    if job.journal.work and in_side_process() and not job.journal.work.exists(f"{BATCH}.json"):
        raise Unfit(f"A side process cannot see {job.journal.work}.")
    return task(part, about, job, memory)


def _once_derived(source: Source, job: Job) -> tuple[Source, Job]:
    """For tasks whose rows have the derived columns and the lags already."""
    varying = Derivation.of(job.spec, source.labels).varying
    derive = {name: text for name, text in job.spec.derive.items() if name in varying}
    about = replace(
        source,
        pieces=(),
        files=(),
        sharded_by=(),
        labels={name: own for name, own in source.labels.items() if name not in job.spec.derive},
        stored_types={name: own for name, own in source.stored_types.items() if name not in job.spec.derive},
    )
    return about, replace(job, spec=job.spec.model_copy(update={"derive": derive, "panel": None}))


def _names_and_labels(subsets: list[Subset]) -> tuple[list[str], pa.Table]:
    labels = pa.concat_tables([subset.label for subset in subsets])
    return [subset.name for subset in subsets], labels.take(list(range(len(subsets))))


def _detached(subsets: list[Subset]) -> list[Subset]:
    """A label is a slice of the batch's, and would carry them all to a worker."""
    return [replace(subset, label=subset.label.take([0])) for subset in subsets]


def _run_here(
    fit: Fit, task: tuple[tuple[pa.Table, Ints], list[Subset]], about: Source, job: Job, memory: int
) -> dict[str, Outcome]:
    ((table, sizes), subsets), outcomes = task, {}
    with quiet():
        for subset, start, size in zip(subsets, offsets_of(sizes), sizes, strict=False):
            source = source_over(table.slice(start, size), about)
            outcomes[subset.name] = _attempt(fit, InlineExecutor(memory), source, job, subset)
    return outcomes
