"""Fits a residual structure to the data's times, refuses what they cannot support, and finds a start."""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np
import pyarrow as pa

from nestmix.arrays import Ints, is_numeric
from nestmix.design.level_order import declared_orders
from nestmix.design.levels_and_states import Orders, levels_of_column
from nestmix.engines.model_rows import Models
from nestmix.engines.residuals.blocks import largest_block
from nestmix.engines.residuals.moments import started
from nestmix.engines.residuals.occasions import level_codes
from nestmix.engines.residuals.survey import Survey, survey_shard
from nestmix.errors import DataError
from nestmix.estimation.batch import Batch
from nestmix.estimation.residuals.redundancy import may_be_redundant, redundant_estimates
from nestmix.evaluator import Labels
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.likeness import agreed, alone, require_alike
from nestmix.model.residuals import stationary
from nestmix.model.residuals.autoregressions import Autoregressive, Exponential
from nestmix.model.residuals.banded import Banded
from nestmix.model.residuals.part import Levels, ResidualPart
from nestmix.model.residuals.process import Process
from nestmix.shards.series_level import check_uncrossed
from nestmix.shards.sharding import Shard
from nestmix.spec.limits import MAX_RESIDUAL_PARAMETERS
from nestmix.spec.schema import Residuals

# A stack holds the matrices of all its samples' blocks at once.
_LARGEST_IN_A_STACK = 32
_FOR_LONG_SERIES = {
    "exchangeable": "A random intercept gives the same model at any size, if the correlation is positive.",
    "ar": "That many rows pass with no run of consecutive times as long as the order. Lower the order.",
}


def with_residuals(executor: Executor, batch: Batch, labels: Labels, orders: Orders) -> Models:
    """The batch's models with their residual structure, if any, sized to each sample's times and checked.

    `labels` and `orders` have the columns' value labels and declared level orders.

    Raises `Unlike` if a stacked sample's blocks of correlated residuals are too large for a stack.
    """
    model, shards = batch.model, batch.shards
    spec = model.spec.residuals
    if not (spec and spec.estimated):
        return batch.models
    check_uncrossed(model.structure, model.spec)
    draft = _draft_part(executor, spec, shards, labels, declared_orders(model.spec, orders))
    surveys = executor.reduce(survey_shard, shards, batch.models, draft)
    alone(np.array([survey.block.values.max() for survey in surveys]) > _LARGEST_IN_A_STACK)
    parts = [_fitted_to(survey, spec, draft, bool(model.parameters.random.count)) for survey in surveys]
    if may_be_redundant(model, draft):
        drafted = replace(batch, models=_with_parts(batch.models, parts))
        parts = [
            replace(part, unidentified=redundant_estimates(executor, drafted[sample]))
            for sample, part in enumerate(parts)
        ]
    agreed(part.shape for part in parts)
    return _with_parts(batch.models, parts)


def _draft_part(
    executor: Executor, spec: Residuals, shards: Parts[Shard], labels: Labels, orders: Orders
) -> ResidualPart:
    """A first residual structure from the spec, with the levels of `by` and of the time read from the shards."""
    by = _levels(executor, shards, spec.by, labels, orders)
    time = spec.time if spec.structure in ("banded", "unstructured") else None
    times = _levels(executor, shards, time, labels, orders)
    if times and spec.order and time not in orders and executor.map(_is_text, shards[:1], time)[0]:
        raise DataError(
            f"'{spec.time}' is text with no order, so its bands are unknown. "
            "Store it as a number or an ordered category, or list its levels in the formula's C()."
        )
    processes = (_draft(spec, times),) * (len(by.values) if by else 1)
    draft = ResidualPart(spec.structure, processes, by, times)
    order_unknown = spec.structure == "toeplitz" and not spec.order
    _check_count(spec, replace(draft, processes=processes[:1]) if order_unknown else draft)
    return draft


def _fitted_to(survey: Survey, spec: Residuals, draft: ResidualPart, with_effects: bool) -> ResidualPart:
    """The `draft` residual structure adapted to one sample's `survey` of its times, checked, and with a start."""
    part = replace(
        draft, processes=tuple(_adapted(spec, draft, survey, value) for value in range(len(draft.processes)))
    )
    _check_count(spec, part)
    _check_blocks(spec, part, survey)
    _check_pairs(spec, part, survey)
    return started(part, survey.sample, with_effects)


def _with_parts(models: Models, parts: list[ResidualPart]) -> Models:
    """The models with a residual structure put in for each sample, from `parts`."""
    random = replace(models.parameters.random, residual=parts[0], residuals=tuple(parts) if len(parts) > 1 else ())
    first = models.first.parameters
    first = replace(first, random=replace(first.random, residual=parts[0]))
    return replace(
        models, first=replace(models.first, parameters=first), parameters=replace(models.parameters, random=random)
    )


def _is_text(shard: Shard, column: str) -> bool:
    """Whether a shard's column holds neither numbers nor dates, and so has no natural order."""
    kind = shard.table[column].type
    return not (is_numeric(kind) or pa.types.is_temporal(kind))


def _levels(
    executor: Executor, shards: Parts[Shard], column: str | None, labels: Labels, orders: Orders
) -> Levels | None:
    """The ordered levels of the residuals' `by` or time `column`, if one is named. Stacked samples must share them."""
    if column is None:
        return None
    tables = lazy(attrgetter("table"), shards)
    named = levels_of_column(executor, tables, column, labels, orders, MAX_RESIDUAL_PARAMETERS)
    if not named:
        raise DataError(
            f"'{column}' has more than {MAX_RESIDUAL_PARAMETERS} values, and 'residuals' would give each a variance of "
            "its own. Group them with 'derive'; for a continuous time, use 'structure: exponential'."
        )
    levels = Levels(*named)
    require_alike(executor.reduce(_counts_by_sample, shards, column, levels) > 0)
    return levels


def _counts_by_sample(shard: Shard, column: str, levels: Levels) -> Ints:
    """Count a stack's rows at each level of a column (samples, levels). A lone sample gets a 1, without counting."""
    if shard.stacked is None:
        return np.ones((1, 1), np.int64)
    codes = np.split(level_codes(shard.table, column, levels), shard.stacked[1:-1])
    return np.array([np.bincount(of_sample, minlength=len(levels.values)) for of_sample in codes])


def _draft(spec: Residuals, times: Levels | None) -> Process:
    """The residual process that the spec names, with placeholders for what depends on the data's gaps and lengths."""
    if times:
        if spec.order is not None and spec.order >= len(times.values):
            raise DataError(
                f"'{spec.time}' has {len(times.values)} value(s), "
                f"so 'residuals.order' can be {len(times.values) - 1} at most."
            )
        return Banded(times.labels, len(times.values) - 1 if spec.order is None else spec.order)
    drafts: dict[str, Process] = {
        "independent": stationary.Independent(),
        "exchangeable": stationary.Exchangeable(2),
        "ar": Autoregressive(spec.order or 1, 1.0),
        "exponential": Exponential(1.0),
        "ma": stationary.MovingAverage(spec.order or 1),
        "toeplitz": stationary.Toeplitz(spec.order or MAX_RESIDUAL_PARAMETERS - 1),
    }
    return drafts[spec.structure]


def _adapted(spec: Residuals, draft: ResidualPart, survey: Survey, value: int) -> Process:
    """The process for level `value` of `by`, with its series length, time gaps or lags taken from the `survey`."""
    process, (count, log_gaps) = draft.processes[value], survey.gaps[:, value]
    if process.reach and not count:
        raise DataError(
            f"Every group{_among(spec, draft, value)} has one row, so 'structure: {spec.structure}' has no correlation "
            "to estimate. Name the unit that is measured repeatedly in 'residuals.group'."
        )
    if isinstance(process, stationary.Exchangeable):
        return replace(process, longest=int(survey.block.values[value]))
    if isinstance(process, Autoregressive | Exponential):
        process = replace(process, gap=math.exp(log_gaps / count), least=float(survey.least_gap.values[value]))
    if isinstance(process, Autoregressive):
        return process.on_grid(int(survey.divisor.values[value]))
    if isinstance(process, stationary.Toeplitz):
        span = int(survey.span.values)
        if span > process.order and spec.order is None:
            raise DataError(
                f"The lags of '{spec.time}' reach {span:,}, and 'structure: toeplitz' would give each a "
                f"correlation; the limit is {MAX_RESIDUAL_PARAMETERS} parameters. "
                "Set 'residuals.order', or use 'structure: ar'."
            )
        return replace(process, order=spec.order or span, span=span + 1)
    return process


def _among(spec: Residuals, part: ResidualPart, value: int) -> str:
    """The words " where 'by' is LEVEL" for an error message on level `value`; empty if the residuals have no `by`."""
    return f" where '{spec.by}' is {part.by.labels[value]}" if part.by else ""


def _check_count(spec: Residuals, part: ResidualPart) -> None:
    """Raise a DataError if the residual structure has more parameters than the limit."""
    if part.count + 1 > MAX_RESIDUAL_PARAMETERS:
        named = [(spec.time, part.times), (spec.by, part.by)]
        sizes = " and ".join(f"the {len(levels.values)} values of '{name}'" for name, levels in named if levels)
        raise DataError(
            f"With {sizes}, 'structure: {spec.structure}' has {part.count + 1:,} parameters; the limit is "
            f"{MAX_RESIDUAL_PARAMETERS}. Use a structure with fewer: ar, or toeplitz or banded with a low order."
        )


def _check_blocks(spec: Residuals, part: ResidualPart, survey: Survey) -> None:
    """Raise a DataError if more rows of a group share a residual covariance matrix than the structure can handle."""
    largest = int(survey.block.values.max())
    limit = largest_block(part)
    if largest > limit:
        remedy = _FOR_LONG_SERIES.get(spec.structure, "'structure: ar' and 'exponential' take series of any length.")
        raise DataError(
            f"Under 'structure: {spec.structure}', {largest:,} rows of one group share a covariance matrix; with this "
            f"many parameters the limit is {limit:,}. {remedy}"
        )


def _check_pairs(spec: Residuals, part: ResidualPart, survey: Survey) -> None:
    """Raise a DataError if a Toeplitz lag, or a banded structure's pair of times, occurs in no group."""
    for value, (process, pairs) in enumerate(zip(part.processes, survey.pairs, strict=True)):
        among = _among(spec, part, value)
        if isinstance(process, stationary.Toeplitz) and not pairs[: process.order + 1].all():
            lag = np.flatnonzero(pairs == 0)[0]
            raise DataError(
                f"No two rows of a group are {lag} apart in '{spec.time}'{among}, so rho{lag} cannot be "
                "estimated. Lower 'residuals.order', or derive a time that counts the periods."
            )
        if not isinstance(process, Banded):
            continue
        absent = np.flatnonzero(pairs[process.keys(*process.cells)] == 0)
        if len(absent):
            later, earlier = (process.labels[times[absent[0]]] for times in process.cells)
            if later == earlier:
                raise DataError(f"'{spec.time}' is never {later}{among}, so it has no variance to estimate there.")
            more = f", nor can {len(absent) - 1} more" if len(absent) > 1 else ""
            raise DataError(
                f"The times {earlier} and {later} of '{spec.time}' never occur in the same group{among}, so their "
                f"covariance cannot be estimated{more}. "
                "Use 'structure: banded' with an order that leaves it out, or a structure such as ar."
            )
