"""A task that fits many small subsets together."""

import numpy as np
import pyarrow as pa

from nestmix.arrays import Ints, to_numpy
from nestmix.execution.executor import InlineExecutor
from nestmix.progress import quiet
from nestmix.readers.source import Source
from nestmix.results.table_columns import labelled
from nestmix.run.effect_files import effect_files, mean_files, stored_types
from nestmix.run.journal import Outcome, SubsetFit
from nestmix.run.plan import Job
from nestmix.run.subset_rows import source_over
from nestmix.run.subsets import Subsets
from nestmix.shards.derived_columns import Derivation, read_tables
from nestmix.shards.sample import Sample
from nestmix.shards.shuffle import concatenate
from nestmix.stacked.designs import Setting
from nestmix.stacked.fitting import Fits, fit_together
from nestmix.stacked.stack import FIT


def fit_stacked(
    task: tuple[tuple[pa.Table, Ints], Subsets], about: Source, job: Job, memory: int
) -> dict[str, Outcome]:
    """The task has the rows and their subsets. Those that need fits of their own are left out."""
    ((table, sizes), subsets), executor = task, InlineExecutor(memory)
    if not table.num_rows:
        return {}
    source, sample = source_over(table, about), Sample.of(job.spec, Derivation.of(job.spec, about.labels))
    table = concatenate(executor.map(pa.table, read_tables(executor, source, sample.derivation, sample.trees)))
    with quiet():
        fits = fit_together(table, sizes, Setting(executor, job.spec, sample.derivation.labels, about.orders))
    if not (numbers := sorted(fits.records)):
        return {}
    names, labels = subsets.names, subsets.labels
    spans: dict[int, dict[str, list[int]]] = {number: {} for number in numbers}
    held = {}
    for index, (folder, rows) in enumerate(_files(fits, about, job)):
        name, owners = f"{folder}/stack-{index}.parquet", to_numpy(rows[FIT])
        order = np.argsort(owners, kind="stable")
        present, first, counts = (own.tolist() for own in np.unique(owners[order], True, False, True))
        for number, start, count in zip(present, first, counts, strict=True):
            spans.get(number, {})[name] = [start, count]
        held[name] = labelled(rows.drop_columns([FIT]).take(order), labels, owners[order])
    found = {names[at]: SubsetFit([fits.records[at]], None, tuple(spans[at]), None, spans[at]) for at in numbers}
    return {name: Outcome(fit, held=held) for name, fit in found.items()}


def _files(fits: Fits, about: Source, job: Job) -> list[tuple[str, pa.Table]]:
    """A table for each folder; or several, where the fits' groups nest in different ways."""
    files = [effect_files((tables,), stored_types(about, job)) for tables in fits.effects]
    files += [mean_files(table, group) for tables in fits.group_means for group, table in tables.items()]
    alike: dict[tuple[str, pa.Schema], list[pa.Table]] = {}
    for folder, table in (pair for own in files for pair in own.items()):
        alike.setdefault((folder, table.schema), []).append(table)
    return [(folder, pa.concat_tables(tables)) for (folder, _), tables in alike.items()]
