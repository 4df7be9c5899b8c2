"""`margins`: predictive margins, marginal means and average marginal effects, summed where the rows are."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from nestmix.arrays import Floats, is_numeric, to_floats, to_numpy
from nestmix.data.census import Spread
from nestmix.data.evaluation import Evaluator
from nestmix.data.grouping import encode, first_rows
from nestmix.data.reading import Derivation
from nestmix.errors import DataError, SpecError
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, add, lazy
from nestmix.postestimation import inputs
from nestmix.postestimation.answers import Answer, beside, for_each_fit, level_of, table_from
from nestmix.postestimation.balancing import Balanced
from nestmix.postestimation.group_values import FIT, saved_centers
from nestmix.postestimation.joining import joined
from nestmix.postestimation.means import linear_with_slopes, means_with_slopes
from nestmix.postestimation.saved import Predictors, SavedFit
from nestmix.postestimation.settings import Settable, Setting
from nestmix.postestimation.wald import inferred
from nestmix.results.stored import Stored
from nestmix.results.view import FitView, fit_views
from nestmix.spec import expressions
from nestmix.spec.schema import OBSERVATION

_MOST_FIGURES = 5_000_000


@dataclass(frozen=True)
class Question:
    """`means` puts covariates at their means and weights factors' levels equally, where rows are otherwise as seen."""

    factors: Sequence[str] = ()
    at: Mapping[str, Any] = field(default_factory=dict)
    over: Sequence[str] = ()
    dydx: Sequence[str] = ()
    means: bool = False
    statistic: str = "mu"
    fixed_only: bool = False
    where: str | None = None
    level: float | None = None


@dataclass(frozen=True)
class _Effect:
    """The slope in `key`, a covariate with this spread; or the change as a factor goes between two `levels`."""

    label: str
    key: str
    spread: float = 0.0
    levels: tuple[Any, Any] | None = None


@dataclass(frozen=True)
class _Plan:
    question: Question
    model: Settable
    settings: list[Setting]
    effects: list[_Effect]
    index: int
    members: inputs.Membership
    weights: list[str]
    derivation: Derivation
    versions: int

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.model.fit.categories if self.question.statistic == "mu" else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """Settings, effects, outcomes, and a value with its derivatives."""
        return len(self.settings), len(self.effects) or 1, len(self.outcomes) or 1, 1 + len(self.model.fit.names)


@dataclass(frozen=True)
class _Sums:
    """By group of `over`: its rows, their weight, and then the weighted sums of the figures."""

    groups: dict[tuple[Any, ...], Floats]
    spreads: dict[str, Spread]
    ungrouped: int


def margins(executor: Executor, stored: Stored, data: Any, question: Question, shards: int | None = None) -> Answer:
    level, spec = level_of(stored, question.level), stored.spec
    if question.statistic not in ("mu", "xb"):
        raise SpecError(f"Margins are of 'mu' or 'xb', not '{question.statistic}'.")
    views = [view for view in fit_views(stored) if not view.failed]
    where = [expressions.parse(question.where)] if question.where else []
    trees = [*inputs.sample_of(spec, {}).trees, *map(ast.Name, question.over), *where]
    read = inputs.read_inputs(executor, views, data, trees)
    tables = lazy(inputs.Assignment.of(views).mark, read.tables) if not spec.rolling else read.tables
    if not spec.rolling:
        tables = joined(executor, tables, saved_centers(views, read.used), shards)
    tables = executor.keep(tables) if len(views) > 1 else tables

    def ask(view: FitView) -> Answer:
        own = tables
        if spec.rolling:
            marked = lazy(inputs.Assignment.of([view]).mark, tables)
            own = joined(executor, marked, saved_centers([view], read.used), shards)
        return _margins_of(executor, view, own, read.derivation, question, level)

    answer = for_each_fit(stored, ask)
    return Answer(answer.table, [*read.source.notes, *answer.notes])


def _margins_of(
    executor: Executor, view: FitView, tables: Parts[pa.Table], derivation: Derivation, question: Question, level: float
) -> Answer:
    fit = SavedFit.of(view)
    averaged = question.statistic == "mu" and not (question.fixed_only or fit.spec.linear) and bool(fit.blocks)
    model = Settable(fit, averaged)
    settings = model.combinations(question.factors, question.at)
    effects = [effect for name in question.dydx for effect in _effects_of(model, view, model.key(name), settings[0])]
    versions, notes = inputs.versions_of(derivation, fit, model.trees)
    members = inputs.Membership.of(view, derivation.labels)
    plan = _Plan(question, model, settings, effects, view.index, members, _weight_columns(view), derivation, versions)
    sums = executor.reduce(_sum_piece, tables, plan)
    if not sums.groups:
        raise DataError("No rows are left to average over.")
    _check_size(len(sums.groups), plan)
    keys = sorted(sums.groups)
    over = {name: [key[position] for key in keys] for position, name in enumerate(question.over)}
    totals = np.array([sums.groups[key] for key in keys])
    averages = totals[:, 2:] / totals[:, 1:2]
    if question.means:
        names = executor.map(_numeric_names, tables[:1])[0]
        balanced = Balanced(model, pa.table(dict(zip(names, averages.T, strict=True))))
        # A factor that defines the groups has one level in each, so it is not averaged over.
        own = {name: pa.array(values) for name, values in over.items() if name in model.inputs}
        figures = _figures(plan, balanced.means, lambda setting: balanced.predictors(own | setting))
        averages = np.concatenate(list(figures)).T
    stack = averages.reshape(-1, plan.shape[-1]).T
    columns, more = inferred(view, stack, level)
    group, setting, effect, outcome = np.indices((len(keys), *plan.shape[:-1])).reshape(4, -1)
    labels = {"effect": [effects[at].label for at in effect]} if effects else {}
    labels |= {"outcome": [plan.outcomes[at] for at in outcome]} if plan.outcomes else {}
    table = table_from(labels | columns | {"n_rows": totals[group, 0].astype(np.int64)})
    table = beside(model.labels([settings[at] for at in setting]), table, "at")
    table = beside(pa.table({name: pa.array(values).take(group) for name, values in over.items()}), table, "over")
    return Answer(table, [*_notes(view, plan, sums, stack), *notes, *more])


def _notes(view: FitView, plan: _Plan, sums: _Sums, stack: Floats) -> Iterator[str]:
    if plan.model.random:
        yield "The margins are averaged over the distribution of the random effects; --fixed-only sets those to 0."
    if view.spec.trials and plan.question.statistic == "mu":
        yield "The margins are probabilities, for one trial."
    if difference := inputs.difference_from_sample(view, sums.spreads):
        yield f"These rows are not the estimation sample: {difference}."
    if sums.ungrouped:
        yield f"{sums.ungrouped:,} row(s) with a missing value in --over were left out."
    if not np.isfinite(stack[0]).all():
        yield "Some margins are null: at those values a term is not defined, or cells are empty or columns collinear."


def _effects_of(model: Settable, view: FitView, key: str, setting: Setting) -> list[_Effect]:
    if key not in model.factors:
        model.check_smooth(key)
        summary = view.entry["sample"].get(key, {})
        return [_Effect(key, key, summary.get("sd") or abs(summary.get("mean", 0.0)) or 1.0)]
    if key in setting:
        raise SpecError(f"The factor '{key}' cannot both be held at a level and have its effect taken.")
    base, *others = model.factors[key].levels or ()
    return [
        _Effect(f"{key}: {model.shown(key, own)} - {model.shown(key, base)}", key, levels=(base, own)) for own in others
    ]


def _weight_columns(view: FitView) -> list[str]:
    """Their product is how many members of the population a row stands for. Scaling serves the fit alone."""
    weights = view.spec.weights
    if weights is None or weights.kind == "precision":
        return []
    if weights.conditional:
        return list(weights.columns.values())
    outermost_first = [*(row["group"] for row in view.rows("groups")), OBSERVATION]
    return [weights.columns[max(weights.columns, key=outermost_first.index)]]


def _check_size(groups: int, plan: _Plan) -> None:
    if groups * int(np.prod(plan.shape)) > _MOST_FIGURES:
        raise SpecError(f"That would be {groups * int(np.prod(plan.shape[:-1])):,} margins or more. Ask for fewer.")


def _numeric_names(table: pa.Table) -> list[str]:
    return [own.name for own in table.schema if is_numeric(own.type)]


@np.errstate(all="ignore")
def _sum_piece(table: pa.Table, plan: _Plan) -> _Sums:
    fit, over = plan.model.fit, list(plan.question.over)
    table = table.filter(pc.equal(table[FIT], plan.index))
    table = table.filter(pa.array(plan.members.mask(table, fit)))
    spreads = inputs.spreads_of(table)
    where = expressions.parse(plan.question.where) if plan.question.where else None
    table = table.filter(pa.array(inputs.holds(where, table, plan.derivation.labels)))
    asked = table.num_rows
    for name in over:
        table = table.filter(~to_numpy(table[name].is_null(nan_is_null=True)))
    groups: dict[tuple[Any, ...], Floats] = {}
    for start in range(0, table.num_rows, fit.rows_at_once):
        groups = add(groups, _sum_rows(table.slice(start, fit.rows_at_once), plan))
        _check_size(len(groups), plan)
    return _Sums(groups, spreads, asked - table.num_rows)


def _sum_rows(table: pa.Table, plan: _Plan) -> dict[tuple[Any, ...], Floats]:
    over, weights = list(plan.question.over), np.ones(table.num_rows)
    for name in plan.weights:
        weights = weights * to_floats(table[name])
    codes, count = encode(table, over)
    _check_size(count, plan)
    adding = csr_array((weights, (codes, np.arange(len(codes)))))
    versions = (plan.derivation.choose(table, version) if version else table for version in range(plan.versions))
    sums = sum(np.hstack([adding @ figures.T for figures in _row_figures(own, plan)]) for own in versions)
    totals = np.column_stack([np.bincount(codes), np.bincount(codes, weights), sums / plan.versions])
    firsts = first_rows(codes, count)
    keys = list(zip(*(table[name].take(firsts).to_pylist() for name in over), strict=True)) or [()]
    return dict(zip(keys, totals, strict=True))


def _row_figures(table: pa.Table, plan: _Plan) -> Iterator[Floats]:
    if plan.question.means:
        return iter([np.array([to_floats(table[name]) for name in _numeric_names(table)])])

    def observed(setting: Setting) -> Predictors:
        fit, rows = plan.model.applied(table, setting)
        return fit.predictors(fit.frame(rows), plan.model.random)

    return _figures(plan, table, observed)


@np.errstate(all="ignore")
def _stack(plan: _Plan, rows: Predictors) -> Floats:
    fit = plan.model.fit
    respond = means_with_slopes if plan.question.statistic == "mu" else linear_with_slopes
    return respond(fit, fit.xb(fit.without_undetermined(rows)), rows).reshape(-1, len(rows.offset))


def _figures(plan: _Plan, table: pa.Table, predictors: Callable[[Setting], Predictors]) -> Iterator[Floats]:
    """For each setting and effect, (outcomes × (1 + parameters), rows)."""
    for setting in plan.settings:
        if not plan.effects:
            yield _stack(plan, predictors(setting))
        for effect in plan.effects:
            if effect.levels:
                low, high = (_stack(plan, predictors(setting | {effect.key: level})) for level in effect.levels)
                yield high - low
                continue
            x = Evaluator(plan.model.applied(table, setting, ())[1]).numbers(ast.Name(effect.key))
            # The step shrinks with x, so that it stays clear of the pole of a logarithm or a root.
            step = 1e-5 * np.where(x == 0, effect.spread, np.clip(np.abs(x), 1e-5 * effect.spread, effect.spread))
            below, above = (predictors(setting | {effect.key: end}) for end in (x - step, x + step))
            slopes = (_stack(plan, above) - _stack(plan, below)) / ((x + step) - (x - step))
            yield np.where(plan.model.fit.undetermined(above.x - below.x, 0.0), np.nan, slopes)
