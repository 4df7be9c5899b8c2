"""`predict`: statistics for every row of some data, piece by piece where the pieces are read."""

import ast
import contextlib
from collections import ChainMap, Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, to_numpy
from nestmix.errors import DataError, SpecError, suggest
from nestmix.evaluator import with_column
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, zipped
from nestmix.postestimation.output.answer import about, doubts_about, table_from
from nestmix.postestimation.predict.inputs import in_input_order, trees_to_read
from nestmix.postestimation.predict.normalized import NORMALIZED, Structures, filled, normalized
from nestmix.postestimation.predict.residuals import RESIDUALS
from nestmix.postestimation.predict.row_statistics import STATISTICS, RowExpression, RowStatistics, effect_name
from nestmix.postestimation.predict.unseen_levels import unseen_levels
from nestmix.postestimation.saved import new_data, saved_effects
from nestmix.postestimation.saved.coded_fit import with_codes
from nestmix.postestimation.saved.effects_join import joined
from nestmix.postestimation.saved.saved_fit import SavedFit, center_column
from nestmix.results.contents import Stored
from nestmix.results.fit_view import FitView, fit_views
from nestmix.run.subsets import WINDOW
from nestmix.shards.census import Spread
from nestmix.shards.derived_columns import ROW, Derivation
from nestmix.spec import expressions
from nestmix.spec.schema import Spec

NEW_GROUP, SAMPLE = "new_group", "sample"
_CONDITIONAL = {"mu", "eta", "pr", *RESIDUALS}
_OF_GROUPS = {"reffects", "reses"}
_BY_VALUE = "The figures are averaged over each plausible value's own estimates, because some of those are infinite."


@dataclass(frozen=True)
class Request:
    """Rows that fail `where` give null; with `sample_only`, so do those that 'sample' does not flag."""

    statistics: Sequence[str] = ()
    expressions: Mapping[str, str] = field(default_factory=dict)
    fixed_only: bool = False
    offset: bool = True
    groups: Sequence[str] = ()
    keep: Sequence[str] = ()
    where: str | None = None
    sample_only: bool = False


@dataclass(frozen=True)
class Predicted:
    """A piece of the output, from row `start`. `counts` says how many of its rows each note is about.

    With `series`, its normalized residuals are still to be found from those columns.
    """

    table: pa.Table
    start: int
    counts: dict[str, int]
    series: pa.Table | None = None


@dataclass(frozen=True)
class _Plan:
    """`groups` are the groupings whose effects are looked up; `columns`, the figures to fill.

    `fits` has one fit for each by-group; `versions` has those that its figures are averaged over.
    """

    request: Request
    fits: dict[int, SavedFit]
    statistics: list[str]
    expressions: list[RowExpression]
    conditional: bool
    groups: list[str]
    columns: list[str]
    where: ast.expr | None
    derivation: Derivation
    versions: dict[int, list[SavedFit]]
    reads_values: bool
    members: dict[int, new_data.Membership]
    types: dict[str, pa.DataType]
    structures: Structures | None


def predictions(
    executor: Executor, chosen: Sequence[FitView], data: Any, request: Request, shards: int | None = None
) -> tuple[Parts[Predicted], list[str]]:
    """The pieces in the order of the input, still to be computed, and the notes that are known beforehand."""
    pieces, notes, structures = unwhitened(executor, chosen, data, request, shards)
    if structures and structures.whitening:
        pieces = executor.keep(pieces)
        pieces = lazy(_with_normalized, zipped(pieces, normalized(executor, lazy(series_of, pieces), structures)))
    return pieces, notes


def series_of(piece: Predicted) -> pa.Table:
    return piece.series


def _with_normalized(pair: tuple[Predicted, pa.Table]) -> Predicted:
    piece, found = pair
    column = table_from({NORMALIZED: filled(found, piece.table.num_rows)})[NORMALIZED]
    return Predicted(with_column(piece.table, NORMALIZED, column), piece.start, piece.counts)


def unwhitened(
    executor: Executor, chosen: Sequence[FitView], data: Any, request: Request, shards: int | None
) -> tuple[Parts[Predicted], list[str], Structures | None]:
    """All that each row gives by itself."""
    spec = chosen[0].spec
    views = [view for view in chosen if not view.failed]
    if not views:
        raise SpecError("The fit of that window failed, so it predicts nothing.")
    fits, known = {view.index: SavedFit.of(view) for view in views}, saved_effects.groupings(views)
    names = list(dict.fromkeys(name for view in views for name in view.names))
    asked = [RowExpression.parse(name, text, names) for name, text in request.expressions.items()]
    statistics = list(request.statistics) or ([] if asked else ["pr" if spec.family == "ordinal" else "mu"])
    needed = {*statistics, *(name for own in asked for name in own.predictions)}
    _check(request, needed, spec, list(known))
    conditional = bool(needed & _CONDITIONAL) and not request.fixed_only
    groups = list(known) if conditional else list(request.groups or known) if needed & _OF_GROUPS else []
    where = expressions.parse(request.where) if request.where else None
    _check_one_value(spec, where, request.keep)
    trees = trees_to_read(
        spec, needed - {*_OF_GROUPS, SAMPLE}, conditional, request.offset, any(fit.separated for fit in fits.values())
    )
    trees += [ast.Name(name) for own in asked for name in own.columns]
    others = [*map(ast.Name, [*request.keep, *(key for group in groups for key in known[group][0])]), where]
    structures = Structures.of(views, needed)
    others += map(ast.Name, structures.columns if structures else ())
    others += new_data.sample_of(spec, {}).trees if SAMPLE in needed else []
    read = new_data.read_inputs(executor, views, data, [*trees, *filter(None, others)])
    count, notes = new_data.versions_of(read.derivation, fits[views[0].index], trees)
    notes += [about(view, _BY_VALUE) for view in views if _by_value(view)]
    notes += structures.notes if structures else []
    plan = _Plan(
        request=request,
        fits=fits,
        statistics=[name for name in statistics if name != SAMPLE],
        expressions=asked,
        conditional=conditional,
        groups=groups,
        columns=_column_names(statistics, asked, request, list(fits.values()), known),
        where=where,
        derivation=read.derivation,
        versions={view.index: _versions(view, fits[view.index], count) for view in views},
        reads_values=count > 1,
        members={
            view.index: new_data.Membership.of(view, read.derivation.labels) for view in views if SAMPLE in needed
        },
        types={name: kind for name, kind in read.source.stored_types.items() if name not in spec.derive},
        structures=structures,
    )
    saved = [*saved_effects.saved_effects(views, groups), *saved_effects.saved_centers(views, read.used)]
    saved += unseen_levels(views, groups)
    tables = in_input_order(executor, read.tables, read.source.rows) if spec.panel else read.tables
    tables = joined(executor, lazy(new_data.Assignment.of(views).mark, tables), saved, shards)
    if plan.members:
        _check_sample(executor.reduce(_sample_spreads, tables, plan), views)
    notes += [about(view, note) for view in chosen for note in doubts_about(view)]
    return lazy(_predict_piece, tables, plan), [*read.source.notes, *notes], structures


def _by_value(view: FitView) -> bool:
    return bool(view.statistics["n_plausible_values"] and view.at_infinity.any())


def _versions(view: FitView, fit: SavedFit, count: int) -> list[SavedFit]:
    """The pooled fit for each of the `count` plausible values that are read, unless it cannot stand for them."""
    if not _by_value(view):
        return [fit] * count
    return [replace(fit, values=value.values, covariance=value.covariance) for value in view.value_fits]


def counted_notes(counts: Mapping[str, int]) -> list[str]:
    return [f"{count:,} row(s) {note}" for note, count in counts.items() if count]


def fits_to_use(stored: Stored, window: object) -> list[FitView]:
    """Those of the by-groups; with `rolling`, in the window that has this end."""
    views = fit_views(stored)
    if not stored.spec.rolling:
        if window is not None:
            raise SpecError("--window picks one of the fits of 'rolling', and this result has none.")
        return views
    ends = [str(view.label[WINDOW[1]][0].as_py()) for view in views]
    if str(window) not in ends:
        raise SpecError(
            f"A row lies in several rolling windows. Name the one to use by its end, from {ends[0]} to {ends[-1]}, "
            "with --window."
        )
    return [view for view, end in zip(views, ends, strict=True) if end == str(window)]


def _check(request: Request, needed: set[str], spec: Spec, groups: list[str]) -> None:
    if unknown := sorted(needed - set(STATISTICS)):
        raise SpecError(f"There is no statistic '{unknown[0]}'. They are {', '.join(STATISTICS)}.")
    if spec.family == "ordinal" and (undefined := sorted(needed & {"mu", *RESIDUALS})):
        raise SpecError(f"An ordinal model has no '{undefined[0]}'. 'pr' gives the probability of each category.")
    if spec.family != "ordinal" and "pr" in needed:
        raise SpecError("'pr' gives the probabilities of an ordinal model. For this one, ask for 'mu'.")
    if "inflation" in needed and not spec.zero_inflation:
        raise SpecError("'inflation' gives the share of sure zeros, and this model has no 'zero_inflation'.")
    if "anscombe" in needed and spec.truncated:
        raise SpecError(
            "Truncated counts have no 'anscombe' residual, since a count of 1 is no possible mean. Ask for 'deviance'."
        )
    if request.fixed_only and (clash := sorted(needed & {"marginal", *_OF_GROUPS})):
        raise SpecError(f"'{clash[0]}' is about the random effects, so it cannot go with --fixed-only.")
    if not request.offset and not (spec.offset or spec.exposure):
        raise SpecError("The model has no offset or exposure to leave out.")
    if needed & _OF_GROUPS and not groups:
        raise SpecError("The model has no random effects.")
    if request.groups and not needed & _OF_GROUPS:
        raise SpecError("--group picks the levels of 'reffects' and 'reses', and neither was asked for.")
    if unknown := [name for name in request.groups if name not in groups]:
        raise SpecError(f"The model has no effects for '{unknown[0]}'.{suggest(unknown[0], groups)}")


def _check_one_value(spec: Spec, where: ast.expr | None, keep: Sequence[str]) -> None:
    varying = Derivation.of(spec, {}).varying
    for option, names in (("--where", expressions.columns_of(where) if where else ()), ("--keep", keep)):
        if clash := varying.intersection(names):
            raise SpecError(
                f"'{min(clash)}' has plausible values, so a row has no one value of it for {option}. "
                "Name the columns of the data instead."
            )


def _column_names(
    statistics: list[str],
    asked: list[RowExpression],
    request: Request,
    fits: list[SavedFit],
    known: Mapping[str, tuple[Any, list[str]]],
) -> list[str]:
    categories = dict.fromkeys(name for fit in fits for name in fit.categories)
    names = []
    for statistic in statistics:
        if statistic in _OF_GROUPS:
            names += [effect_name(statistic, own, term) for own in request.groups or known for term in known[own][1]]
        elif categories and statistic in ("pr", "marginal"):
            names += [f"{statistic}_{name}" for name in categories]
        elif statistic != SAMPLE:
            names.append(statistic)
    names += [name for own in asked for name in (own.name, f"{own.name}_std_error")]
    taken = Counter([*request.keep, *names, NEW_GROUP, *[SAMPLE] * (SAMPLE in statistics)])
    if repeated := [name for name, count in taken.items() if count > 1]:
        raise SpecError(f"The output would have two columns named '{repeated[0]}'.")
    return names


def _sample_spreads(table: pa.Table, plan: _Plan) -> dict[int, dict[str, Spread]]:
    found = {}
    for index, rows in new_data.rows_by_fit(table):
        if index in plan.fits:
            own, fit = table.take(rows), plan.fits[index]
            found[index] = new_data.spreads_of(own.filter(pa.array(plan.members[index].mask(own, fit))), fit)
    return found


def _check_sample(spreads: Mapping[int, dict[str, Spread]], views: Sequence[FitView]) -> None:
    for view in views:
        if difference := new_data.difference_from_sample(view, spreads.get(view.index, {})):
            raise DataError(
                about(view, f"The estimation sample cannot be flagged in these data: {difference}. ")
                + "'sample' needs the data of the fit, to which rows without a response may be added."
            )


@np.errstate(all="ignore")
def _predict_piece(table: pa.Table, plan: _Plan) -> Predicted:
    flags = [NEW_GROUP] * bool(plan.groups)
    figures = {name: np.full(table.num_rows, np.nan) for name in (*plan.columns, *flags)}
    counts = Counter[str]()
    asked, in_sample = new_data.holds(plan.where, table, plan.derivation.labels), np.zeros(table.num_rows, bool)
    counts["fail --where, and give null."] = int((~asked).sum())
    for index, rows in new_data.rows_by_fit(table):
        if index not in plan.fits:
            counts["belong to no by-group with a fit, and give null."] += int(asked[rows].sum())
            continue
        fit = plan.fits[index]
        if plan.members:
            in_sample[rows] = plan.members[index].mask(table.take(rows), fit)
        rows = rows[asked[rows] & (in_sample[rows] | (not plan.request.sample_only))]
        named = {name for asked in plan.expressions for name in asked.parameters.values()}
        distinct = {id(version): version for version in plan.versions[index]}
        coded = {key: with_codes(version, named) for key, version in distinct.items()}
        fits = [coded[id(version)] for version in plan.versions[index]]
        for start in range(0, len(rows), fits[0].rows_at_once):
            _fill(figures, counts, table, rows[start : start + fits[0].rows_at_once], index, fits, plan)
    columns: dict[str, Any] = {name: _as_stored(table[name], plan.types.get(name)) for name in plan.request.keep}
    columns |= figures | {name: pa.array(figures[name] == 1, mask=np.isnan(figures[name])) for name in flags}
    columns |= {SAMPLE: in_sample} if plan.members else {}
    series = (
        plan.structures.series(table, figures[NORMALIZED]) if plan.structures and plan.structures.whitening else None
    )
    return Predicted(table_from(columns), table[ROW][0].as_py() if table.num_rows else 0, dict(counts), series)


def _fill(
    figures: dict[str, Floats],
    counts: Counter[str],
    table: pa.Table,
    rows: Ints,
    index: int,
    fits: Sequence[SavedFit],
    plan: _Plan,
) -> None:
    fit = fits[0]
    own = table.slice(rows[0], len(rows)) if rows[-1] - rows[0] == len(rows) - 1 else table.take(rows)
    if fit.separated:
        beyond = fit.perfectly_predicted(own)
        counts["have an outcome that the fit found to be perfectly predicted, and give null."] += int(beyond.sum())
        own, rows = own.filter(pa.array(~beyond)), rows[~beyond]
    errors = {f"{asked.name}_std_error": asked.name for asked in plan.expressions}
    errors |= {"stdp": "xb"} if "stdp" in plan.statistics else {}
    versions, deviations = [], plan.structures.deviations(index, own) if plan.structures else None
    for value, version in enumerate(fits):
        inputs = new_data.at_value(plan.derivation, own, value) if plan.reads_values else own
        statistics = RowStatistics(version, inputs, plan.conditional, plan.request.offset, deviations)
        found = [statistics.columns(name, plan.request.groups or plan.groups) for name in plan.statistics]
        found += [statistics.columns("xb", ())] if "stdp" in plan.statistics else []
        versions.append(dict(ChainMap(*map(statistics.expression, plan.expressions), *found)))
    null = np.zeros(len(rows), bool)
    for name in versions[0].keys() & figures.keys():
        values = np.array([version[name] for version in versions])
        if name in errors and len(fits) > 1:
            between = np.var([version[errors[name]] for version in versions], axis=0, ddof=1)
            values = np.sqrt((values**2).mean(axis=0, keepdims=True) + (1 + 1 / len(fits)) * between)
        figures[name][rows] = values.mean(axis=0)
        null |= ~np.isfinite(figures[name][rows])
    for name in (name for names in fit.spec.center.group.values() for name in names):
        if center_column(name) in own.schema.names:
            unknown = null & to_numpy(own[center_column(name)].is_null())
            counts[f"give null: the fit has no mean of '{name}' in their group to centre on."] += int(unknown.sum())
            null &= ~unknown
    collinear = ", or breaks the collinearity for which a column was dropped" * (
        fit.drops_collinear or bool(fit.design.inflation.omitted)
    )
    unknown_error = "; or an error cannot be worked out" * bool(errors or "reses" in plan.statistics)
    counts[f"give null: an input is missing or out of range{collinear}{unknown_error}."] += int(null.sum())
    if new := statistics.new_groups(plan.groups):
        figures[NEW_GROUP][rows] = np.max(list(new.values()), axis=0)
        for group, flags in new.items():
            known = statistics.in_known_group(group)
            counts[f"are in a new group of '{group}', whose effects are taken as 0."] += int((flags[~known] == 1).sum())
            counts[f"have a level of '{group}' that is new to their group, and take its effect from the others."] += (
                int((flags[known] == 1).sum())
            )


def _as_stored(column: pa.ChunkedArray, kind: pa.DataType | None) -> pa.ChunkedArray:
    if kind is not None and not pa.types.is_dictionary(kind):
        with contextlib.suppress(pa.ArrowException):
            return column.cast(kind)
    return column
