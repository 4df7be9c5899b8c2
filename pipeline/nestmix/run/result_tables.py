"""A result's tables and manifest from the outcomes of its subsets. It needs no data, so `collect` can do it."""

import hashlib
import importlib
import platform
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

import nestmix
from nestmix.arrays import offsets_of
from nestmix.errors import DataError
from nestmix.replicates.pooling import bootstrap_draws, rubin, with_replicates
from nestmix.replicates.refits import Refit
from nestmix.results.contents import Stored
from nestmix.results.fit_tables import Tabled, fit_tables
from nestmix.results.folder import Folder
from nestmix.results.manifests import FORMAT_VERSION
from nestmix.results.table_columns import ALWAYS, by_column_names, labelled, table_of
from nestmix.run.comparability import comparability_notes
from nestmix.run.journal import Outcome
from nestmix.run.shared_files import with_shared_files
from nestmix.spec.schema import Spec
from nestmix.storage import redact

_PACKAGES = ("numpy", "scipy", "pyarrow", "llvmlite", "dask", "formulaic")


def assemble(
    spec: Spec, labels: pa.Table, outcomes: Sequence[Outcome], notes: Sequence[str], staged: Folder | None
) -> Stored:
    """`labels` has a row for each outcome, and `notes` concern them all. `staged` has the files that the fits wrote."""
    if all(outcome.fit.failure for outcome in outcomes):
        raise DataError(f"Every by-group failed. The first: {outcomes[0].fit.failure}")
    outcomes = with_shared_files(outcomes, staged)
    failed = [place for place, outcome in enumerate(outcomes) if outcome.fit.failure]
    fitted = [place for place, outcome in enumerate(outcomes) if not outcome.fit.failure]
    differences = comparability_notes([outcome.fit.records for outcome in outcomes])
    fits, replicates = zip(*(_pooled(spec, outcomes[at], [*notes, *differences[at]]) for at in fitted), strict=True)
    tables = fit_tables(fits, spec)
    if present := [table for table in replicates if table is not None]:
        tables["replicates"] = pa.concat_tables(present), [0 if table is None else len(table) for table in replicates]
    entries: list[dict[str, Any]] = [{"files": outcome.fit.files, "rows": {}} for outcome in outcomes]
    for place, fit in zip(fitted, fits, strict=True):
        entries[place] = fit.record.model | entries[place]
        if shared := outcomes[place].fit.file_rows:
            entries[place]["file_rows"] = shared
    held = {}
    for name, (table, own) in tables.items():
        counts = np.zeros(len(outcomes), np.int64)
        counts[fitted] = own
        if name == "fit" and failed:
            rows = [{"converged": False, "notes": f"Failed: {outcomes[place].fit.failure}"} for place in failed]
            table, counts[failed] = (
                pa.concat_tables([table, table_of("fit", rows)]).take(np.argsort(fitted + failed)),
                1,
            )
        for entry, first, count in zip(entries, offsets_of(counts).tolist(), counts.tolist(), strict=False):
            if count or (name in ALWAYS and "design" in entry):
                entry["rows"][name] = [first, count]
        held[f"{name}.parquet"] = labelled(table, labels, np.repeat(np.arange(len(counts)), counts)).combine_chunks()
    fingerprints = [entry.get("fingerprint", "") for entry in entries]
    manifest = {
        "format_version": FORMAT_VERSION,
        "spec": resolved(spec),
        "versions": _versions(),
        "fingerprint": fingerprints[0]
        if len(entries) == 1
        else hashlib.sha256(" ".join(fingerprints).encode()).hexdigest()[:16],
        "by_columns": by_column_names(labels.schema.names),
        "files": [*held, *dict.fromkeys(name for outcome in outcomes for name in outcome.fit.files)],
        "fits": entries,
    }
    return Stored(manifest, held | {name: table for outcome in outcomes for name, table in outcome.held.items()})


def resolved(spec: Spec) -> dict[str, Any]:
    """The spec with its defaults written out, and without credentials. It is itself a valid spec."""
    content: dict[str, Any] = spec.model_dump(mode="json")
    content |= {"link": spec.link_name, "method": "reml" if spec.reml else "ml"}
    content["data"] = [redact(location) for location in spec.data]
    if isinstance(spec.optimizer.start, str):
        content["optimizer"]["start"] = redact(spec.optimizer.start)
    if not spec.replicates:
        content["vce"] |= {"type": spec.vce.type or "robust", "bread": spec.bread} if spec.robust else {"type": "oim"}
    return content


def _versions() -> dict[str, str]:
    loaded = {name: str(importlib.import_module(name).__version__) for name in _PACKAGES if name in sys.modules}
    return {"nestmix": nestmix.__version__, "python": platform.python_version(), **loaded}


def _pooled(spec: Spec, outcome: Outcome, notes: Sequence[str]) -> tuple[Tabled, pa.Table | None]:
    """The fit, with its replicates and plausible values taken into account; and the table of those."""
    records, formula = outcome.fit.records, outcome.fit.formula
    if len(records) == 1 and not formula:
        return Tabled(replace(records[0], notes=[*notes, *records[0].notes]) if notes else records[0]), None
    refits = [[own for _, own in sorted(outcome.refits.get(value, {}).items())] for value in range(len(records))]
    draws = None
    if formula and spec.replicates:
        records = [
            with_replicates(record, own, formula, spec.replicates) for record, own in zip(records, refits, strict=True)
        ]
        if spec.replicates.interval != "normal":
            draws = bootstrap_draws(refits[0], len(records[0].values))
    pooled = rubin(records)
    record = replace(pooled.record, notes=[*notes, *pooled.record.notes])
    if len(records) > 1:
        for own, full in zip(refits, records, strict=True):
            reason = None if full.statistics["converged"] else "it did not converge"
            own.insert(0, Refit(0, full.values, full.statistics["boundary"], reason))
    table = _replicates_table([item["name"] for item in record.parameters], refits) if refits[0] else None
    return Tabled(record, draws, pooled.missing_information, records if len(records) > 1 else ()), table


def _replicates_table(names: list[str], refits: list[list[Refit]]) -> pa.Table:
    rows: list[dict[str, Any]] = [
        {"replicate": own.replicate, "plausible_value": value if len(refits) > 1 else None}
        | {"converged": own.reason is None, "boundary": own.boundary, "reason": own.reason}
        for value, several in enumerate(refits, 1)
        for own in several
    ]
    table = table_of("replicates", rows).take(np.repeat(np.arange(len(rows)), len(names)))
    estimates = np.ravel([own.values or [np.nan] * len(names) for several in refits for own in several])
    return table.set_column(2, "name", pa.array(names * len(rows))).set_column(
        3, "estimate", pa.array(estimates, from_pandas=True)
    )
