"""A whole run: from a spec and its data to a result, or to one part of it."""

import ast
import contextlib
import logging
import secrets
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from nestmix.batch.analysis import Job, Outcome
from nestmix.batch.assembly import assemble, resolved
from nestmix.batch.dispatch import run_subsets
from nestmix.batch.journal import Journal, digest_of
from nestmix.batch.subsets import Subset, find_subsets, not_filtered
from nestmix.batch.supplied import weight_columns
from nestmix.data.fingerprints import digest_files, digest_rows
from nestmix.data.reading import Derivation, read_tables
from nestmix.data.sample import Sample
from nestmix.data.sources import open_source
from nestmix.data.sources.base import Source
from nestmix.errors import DataError, NestmixError, ResultError, SpecError
from nestmix.estimation.fitting import Start
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.results import publishing
from nestmix.results.files import Folder
from nestmix.results.publishing import WORK
from nestmix.results.stored import Stored
from nestmix.results.view import fit_views
from nestmix.spec import expressions
from nestmix.spec.schema import Spec

log = logging.getLogger("nestmix")

_BATCH, _LABELS = "batch", "labels.parquet"


@dataclass(frozen=True)
class Options:
    """`part` is (K, N), with K from 1."""

    out: Folder | None = None
    overwrite: bool = False
    shards: int | None = None
    part: tuple[int, int] | None = None


def wanted_columns(spec: Spec) -> list[str]:
    """The names, or the pattern, of every column of the data that the spec reads."""
    derivation = Derivation.of(spec, {})
    names = [name for tree in Sample.of(spec, derivation).trees for name in expressions.columns_of(tree)]
    names += [*spec.panel.id, spec.panel.time] if spec.panel else []
    replicates = (spec.replicates and spec.replicates.columns) or ()
    return [*derivation.needed_for(names)[1], *([replicates] if isinstance(replicates, str) else replicates)]


def open_data(executor: Executor, spec: Spec, data: Any, every_column: bool = False) -> Source:
    if data is None and not spec.data:
        raise SpecError("The spec has no 'data'. Add the key, or pass --data.")
    # Replicate weights count as wanted, but only a few are ever read together.
    supplied = spec.replicates and spec.replicates.columns and not every_column
    piece_bytes = min(2**27, executor.task_memory // 6) * (4 if supplied else 1)
    return open_source(spec.data if data is None else data, spec.read, wanted_columns(spec), piece_bytes, every_column)


def run(executor: Executor, spec: Spec, data: Any, options: Options) -> Stored | None:
    """The result; or None for a part, whose work waits in the folder for `collect`."""
    out, batch = options.out, bool(spec.replicates or spec.by or spec.rolling or options.part)
    if options.part and not (out and (spec.replicates or spec.by or spec.rolling or spec.plausible_values)):
        raise SpecError(
            "--part slices a batch into --out: the spec needs replicates, plausible values, 'by' or 'rolling'."
        )
    source, start = open_data(executor, spec, data), _start_of(spec)
    if not source.rows:
        raise DataError("The data have no rows.")
    tables, columns = all_columns(executor, source, spec) if batch else ((), 0)
    subsets, notes = find_subsets(executor, tables, spec)
    labels = pa.concat_tables([subset.label for subset in subsets])
    notes = [*source.notes, *notes]
    if out is None:
        spec = _seeded(spec, secrets.randbits(31))
        outcomes = run_subsets(
            executor, source, tables, Job(spec, Journal(None), start, options.shards), subsets, columns
        )
        return assemble(spec, labels, outcomes, notes)
    existed = out.exists()
    name = (
        f"batch-{digest_of(spec)}-{_fingerprint(executor, source, spec, tables)}" if batch else f"fit-{digest_of(spec)}"
    )
    work = _workspace(out, name, options.overwrite)
    try:
        journal = Journal(work)
        spec = _register(journal, spec, name, subsets, notes, options)
        publishing.check_shared(executor, work, f"{_BATCH}.json")
        job, own = _share_of(Job(spec, journal, start, options.shards, saved=batch), subsets, options.part)
        outcomes = run_subsets(executor, source, tables, job, own, columns)
        if options.part:
            work.write_table(_LABELS, labels)
            journal.save(f"parts/{options.part[0]}-of-{options.part[1]}", {})
            return None
        return _published(assemble(spec, labels, outcomes, notes), out, work)
    except NestmixError:
        with contextlib.suppress(NestmixError):
            publishing.discard_if_empty(out, work, existed)
        raise


def collect(out: Folder, overwrite: bool) -> Stored:
    """Pool the parts of a job array."""
    names = [name for name in (out / WORK).entries() if name.startswith("batch-")]
    if not names and out.exists(publishing.MANIFEST):
        return Stored.open(out.location)
    if len(names) != 1:
        raise ResultError(f"{out} holds {'parts of different batches' if names else 'no parts to collect'}.")
    publishing.claim(out, overwrite)
    work = out / WORK / names[0]
    journal = Journal(work)
    about = journal.load(_BATCH)
    if not about or not about["parts"]:
        raise ResultError(f"{out} holds an unfinished run, not parts. Run the same 'nestmix fit' again to resume it.")
    count, done = about["parts"], (work / "parts").entries()
    if missing := [str(part) for part in range(1, count + 1) if f"{part}-of-{count}.json" not in done]:
        raise ResultError(
            f"Part(s) {', '.join(missing)} of {count} are missing or unfinished. "
            "Run 'nestmix fit' with --part for them."
        )
    outcomes = []
    for name in about["subsets"]:
        fit, refits = journal.load_fit(name), journal.load_refits(name)
        expected = len(fit.records) * len(fit.formula.rscales) if fit and fit.formula else 0
        if fit is None or sum(map(len, refits.values())) < expected:
            raise ResultError(f"Some saved work is missing from {work}. Run the parts again.")
        outcomes.append(Outcome(fit, refits))
    return _published(
        assemble(Spec.model_validate(about["spec"]), work.read_table(_LABELS), outcomes, about["notes"]), out, work
    )


def _published(stored: Stored, out: Folder, work: Folder) -> Stored:
    publishing.publish(out, work, stored.held, stored.manifest)
    return replace(stored, folder=out)


def all_columns(executor: Executor, source: Source, spec: Spec) -> tuple[Parts[pa.Table], int]:
    """Tables of all that the batch reads, and the number of their columns."""
    sample = Sample.of(spec, Derivation.of(spec, source.labels))
    trees = [*sample.trees, *map(ast.Name, weight_columns(spec.replicates, source.schema.names))]
    tables = read_tables(executor, source, Derivation.of(spec, source.labels), trees)
    return lazy(not_filtered, tables, sample.where, sample.derivation.labels), len(trees) + sum(
        map(len, spec.plausible_values.values())
    )


def _fingerprint(executor: Executor, source: Source, spec: Spec, tables: Parts[pa.Table]) -> str:
    """Of the values that the batch reads. With replicate weights, which are slow to decode, of the files' bytes."""
    if spec.replicates and spec.replicates.columns and source.files:
        digest = digest_files(executor, source.files)
    else:
        digest = executor.reduce(digest_rows, tables)
    return f"{digest % 2**64:016x}"


def _start_of(spec: Spec) -> Start:
    if not isinstance(start := spec.optimizer.start, str):
        return Start(start or {})
    view = next(view for view in fit_views(Stored.open(start)) if not view.failed)
    return Start(dict(zip(view.names, view.column("estimate").tolist(), strict=True)), strict=False)


def _seeded(spec: Spec, seed: int) -> Spec:
    replicates = spec.replicates
    if not replicates or replicates.count is None or replicates.seed is not None:
        return spec
    log.info(f"The replicates are drawn with seed {seed}")
    return spec.model_copy(update={"replicates": replicates.model_copy(update={"seed": seed})})


def _workspace(out: Folder, name: str, overwrite: bool) -> Folder:
    for other in (out / WORK).entries():
        if other.startswith("batch-") and other != name:
            if not overwrite:
                changed = "data" if other.split("-")[1] == name.split("-")[1] else "spec"
                raise ResultError(
                    f"{out} holds an unfinished batch, and the {changed} changed since it began. "
                    "Pass --overwrite to discard it and start again, or choose another --out."
                )
            (out / WORK).remove(other)
    return out / WORK / name


def _register(
    journal: Journal, spec: Spec, name: str, subsets: list[Subset], notes: list[str], options: Options
) -> Spec:
    """Record what is being run, which also shows early that the folder can be written. Returns the seeded spec."""
    earlier, parts = journal.load(_BATCH), options.part and options.part[1]
    seed = ((earlier and earlier["spec"]["replicates"]) or {}).get("seed")
    if seed is None:
        # Parts start at the same moment, so they take a seed that each can work out alone.
        seed = int(name[-7:], 16) if parts else secrets.randbits(31)
    if earlier and parts and earlier["parts"] not in (None, parts):
        raise ResultError(f"{options.out} holds parts of {earlier['parts']}, so this one cannot be a part of {parts}.")
    spec = _seeded(spec, seed)
    journal.save(
        _BATCH, {"spec": resolved(spec), "parts": parts, "subsets": [own.name for own in subsets], "notes": notes}
    )
    return spec


def _share_of(job: Job, subsets: list[Subset], part: tuple[int, int] | None) -> tuple[Job, list[Subset]]:
    """A part takes whole subsets if there are enough to go round, and otherwise some replicates of each."""
    if part is None:
        return job, subsets
    index, count = part[0] - 1, part[1]
    if len(subsets) >= count or not job.spec.replicates:
        return job, subsets[index::count]
    return replace(job, share=(index, count)), subsets
