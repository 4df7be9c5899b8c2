"""The tables of fits, from their records: errors, tests and intervals. All the fits are worked out together."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats
from nestmix.inference.distributions import two_sided_p
from nestmix.inference.fit_record import FitRecord
from nestmix.inference.intervals import bootstrap_intervals, logit_intervals, wald_intervals, wald_statistics
from nestmix.inference.joint_tests import refer, refer_scaled, too_many_restrictions
from nestmix.inference.multiple_imputation import pooled_wald
from nestmix.inference.small_samples import few_groups_notes
from nestmix.model.residuals.part import is_variance
from nestmix.model.small_matrices import times
from nestmix.results.table_columns import table_of
from nestmix.results.value_fits import pooled_rows
from nestmix.spec.schema import Spec

POSITIVE_KINDS = ("variance", "residual", "dispersion")
UNBOUNDED_KINDS = ("inflation", "dispersion")
"""The kinds of estimates that have a boundary at infinity."""
TESTED_KINDS = ("fixed", "cutpoint", "inflation")


@dataclass(frozen=True)
class Tabled:
    """A fit to be tabled. `draws` (replicates, parameters) are given for percentile and bias-corrected intervals.

    `by_value` has the fits that `record` pools, one for each plausible value.
    """

    record: FitRecord
    draws: Floats | None = None
    missing_information: Floats | None = None
    by_value: Sequence[FitRecord] = ()


def fit_tables(fits: Sequence[Tabled], spec: Spec) -> dict[str, tuple[pa.Table, list[int]]]:
    """Each table with the rows of one fit after another, and the number of rows of each fit."""
    records = [fit.record for fit in fits]
    names = [[item["name"] for item in record.parameters] for record in records]
    statistics = []
    for fit, chi2 in zip(fits, _overall_statistics(records), strict=True):
        test, notes = _overall_test(fit, spec, chi2)
        notes += few_groups_notes(spec, fit.record.groups, fit.record.statistics)
        statistics.append(fit.record.statistics | test | {"notes": "\n".join([*fit.record.notes, *notes])})
    vcov = {
        "row": [name for own in names for name in own for _ in own],
        "column": _flat(own * len(own) for own in names),
        "covariance": np.array(_flat(_flat(record.covariance for record in records))),
        "model_based": np.array(_flat(_flat(record.model_covariance for record in records))),
    }
    tables = {
        "fit": (table_of("fit", statistics), [1] * len(fits)),
        "estimates": (_estimates_table(fits, _flat(names), spec), list(map(len, names))),
        "vcov": (table_of("vcov", vcov), [len(own) ** 2 for own in names]),
        "groups": _from_rows("groups", [record.groups for record in records]),
        "iterations": _from_rows("iterations", [record.iterations for record in records]),
    }
    if any(record.icc for record in records):
        tables["icc"] = _icc_table(fits, spec), [len(record.icc) for record in records]
    if any(record.slopes is not None for record in records):
        tables["satterthwaite"] = _from_rows("satterthwaite", list(map(_slope_rows, records, names)))
    if any(record.moments for record in records):
        parts = [(record.moments or {}).items() for record in records]
        tables["cr2"] = _from_rows(
            "cr2", [[{"cr2_part": part, "cr2_values": own} for part, own in one] for one in parts]
        )
    if any(fit.by_value for fit in fits):
        tables["pooled"] = _from_rows("pooled", [pooled_rows(fit.by_value) for fit in fits])
    return tables


def _flat(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return [item for own in lists for item in own]


def _from_rows(name: str, rows: Sequence[Sequence[dict[str, Any]]]) -> tuple[pa.Table, list[int]]:
    return table_of(name, _flat(rows)), list(map(len, rows))


def _alike(shapes: Iterable[Hashable]) -> list[list[int]]:
    """The places of each shape, leaving out those that have none."""
    places: dict[Hashable, list[int]] = {}
    for place, shape in enumerate(shapes):
        places.setdefault(shape, []).append(place)
    return [own for shape, own in places.items() if shape]


def _estimates_table(fits: Sequence[Tabled], names: list[str], spec: Spec) -> pa.Table:
    records = [fit.record for fit in fits]
    kinds, groups = ([item[key] for record in records for item in record.parameters] for key in ("kind", "group"))
    values, df = np.array(_flat(record.values for record in records)), np.array(_flat(record.df for record in records))
    variances = [row[index] for record in records for index, row in enumerate(record.covariance)]
    errors = standard_errors(np.array(variances), values)
    statistics = np.where([kind in TESTED_KINDS for kind in kinds], values / errors, np.nan)
    scales = np.array([interval_scale(name, kind, spec) for name, kind in zip(names, kinds, strict=True)])
    ends = wald_intervals(values, errors, df, spec.level, scales == "log")
    for scale, least in (("logit", 0.0), ("tanh", -1.0)):
        if (bounded := scales == scale).any():
            shares = logit_intervals((values - least) / (1 - least), errors / (1 - least), df, spec.level)
            ends[:, bounded] = least + (1 - least) * shares[:, bounded]
    missing, first = np.full(len(values), np.nan), 0
    for fit in fits:
        own = slice(first, first := first + len(fit.record.values))
        if fit.draws is not None and spec.replicates:
            ends[:, own] = bootstrap_intervals(values[own], fit.draws, spec.level, spec.replicates.interval == "bc")
        if profile := fit.record.profile:
            ends[:, own] = np.transpose([profile.get(*pair) for pair in zip(names[own], ends[:, own].T, strict=True)])
        if fit.missing_information is not None:
            missing[own] = fit.missing_information
    estimates = {"name": names, "kind": kinds, "group": groups, "estimate": values, "std_error": errors}
    estimates |= {"statistic": statistics, "df": np.where(np.isfinite(df), df, np.nan), "fmi": missing}
    estimates |= {"p_value": two_sided_p(statistics, df), "conf_low": ends[0], "conf_high": ends[1]}
    return table_of("estimates", estimates)


def interval_scale(name: str, kind: str, spec: Spec) -> str:
    """Where an estimate's Wald interval is symmetric: `log`, `logit`, the inverse `tanh`, or `identity`."""
    if kind != "residual" or is_variance(name) or not (residuals := spec.residuals):
        return "log" if kind in POSITIVE_KINDS else "identity"
    if name.startswith("rho") or (residuals.structure == "ma" and residuals.order in (None, 1)):
        return "logit" if residuals.structure == "exponential" else "tanh"
    return "identity"


def _slope_rows(record: FitRecord, names: list[str]) -> list[dict[str, Any]]:
    return [
        {"component": index, "row": row, "column": column, "slope": slope}
        for index, own in enumerate(record.slopes or ())
        for row, line in zip(names, own, strict=False)
        for column, slope in zip(names, line, strict=False)
    ]


def standard_errors(variances: Floats, values: Floats) -> Floats:
    """NaN for an estimate that is held fixed, whose variance is zero or mere rounding."""
    errors = np.sqrt(np.abs(variances))
    return np.where(errors > 1e-15 * np.abs(values), errors, np.nan)


def _overall_statistics(records: Sequence[FitRecord]) -> list[float]:
    chi2 = np.full(len(records), np.nan)
    for places in _alike((len(record.wald), len(record.values)) if record.wald else None for record in records):
        wald, values, covariance = (
            np.array([getattr(records[place], name) for place in places])
            for name in ("wald", "values", "wald_covariance")
        )
        chi2[places] = wald_statistics(times(wald, values), covariance)
    return list(chi2.tolist())


def _overall_test(fit: Tabled, spec: Spec, chi2: float) -> tuple[dict[str, float], list[str]]:
    records, count = fit.by_value or [fit.record], len(fit.record.wald)
    if not count:
        return {}, []
    design = min(records[0].df) if spec.by_design else np.inf
    if count > design:
        return {}, [f"There is no Wald test: {too_many_restrictions(count, design)}"]
    factor, df = 1.0, design
    if spec.scaled_f:
        factor, df = np.mean([record.wald_f or (np.nan, np.nan) for record in records], axis=0).tolist()
    if fit.by_value:
        chi2, pooled_df = pooled_wald(*_tested_by_value(records), df)
        df = pooled_df if df > 0 else df
    if math.isnan(chi2):
        return {}, [
            "There is no Wald test: the coefficients' covariance is unknown, or singular from too few clusters."
        ]
    test = (
        refer_scaled(chi2, count, factor, df)
        if spec.scaled_f
        else refer(chi2, count, df, design, fit.record.statistics)
    )
    return {"wald_chi2": chi2, "wald_df": count, "wald_p": test.p, "wald_f": test.f, "wald_f_df": test.df}, test.notes


def _tested_by_value(records: Sequence[FitRecord]) -> tuple[Floats, Floats]:
    """The first fit's combinations under each plausible value, and their mean covariance.

    Each fit whitens its own columns, so the combinations differ where a covariate has plausible values.
    """
    first = np.array(records[0].wald)
    lengths = np.linalg.norm(first, axis=0)
    units = np.where(lengths > 0, lengths, 1.0)
    covariances = []
    for record in records:
        to_first = np.linalg.lstsq((record.wald / units).T, (first / units).T, rcond=None)[0].T
        covariances.append(to_first @ np.array(record.wald_covariance) @ to_first.T)
    return np.array([record.values for record in records]) @ first.T, np.mean(covariances, axis=0)


@np.errstate(all="ignore")
def _icc_table(fits: Sequence[Tabled], spec: Spec) -> pa.Table:
    rows = [(fit, weights) for fit in fits for weights in fit.record.icc.values()]
    figures = np.empty((4, len(rows)))
    for places in _alike(len(fit.record.values) for fit, _ in rows):
        shares, totals = np.array([rows[place][1] for place in places]).transpose(1, 0, 2)
        values, covariance, df = (
            np.array([getattr(rows[place][0].record, name) for place in places])
            for name in ("values", "covariance", "df")
        )
        values, used = np.pad(values, ((0, 0), (0, 1)), constant_values=1.0), totals[:, :-1] != 0
        icc = np.vecdot(shares, values) / (whole := np.vecdot(totals, values))
        slopes = ((shares - icc[:, None] * totals) / whole[:, None])[:, :-1]
        variances = np.vecdot(slopes, times(np.where(used[:, None] & used[..., None], covariance, 0.0), slopes))
        errors = standard_errors(variances, icc)
        ends = logit_intervals(icc, errors, np.where(used, df, np.inf).min(axis=1), spec.level)
        figures[:, places] = icc, errors, *ends
    for place, (fit, (share, total)) in enumerate(rows):
        if fit.draws is not None and spec.replicates:
            drawn = np.column_stack([fit.draws, np.ones(len(fit.draws))])
            figures[2:, [place]] = bootstrap_intervals(
                figures[0, [place]],
                (drawn @ share / (drawn @ total))[:, None],
                spec.level,
                spec.replicates.interval == "bc",
            )
    columns = dict(zip(("estimate", "std_error", "conf_low", "conf_high"), figures, strict=True))
    return table_of("icc", {"group": _flat(fit.record.icc for fit in fits), **columns})
