"""The estimation sample: one mask over everything that the model uses, with a count of what it drops."""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pyarrow as pa

from nestmix.arrays import Ints, Mask, nearly_whole, to_numpy
from nestmix.errors import DataError, SpecError
from nestmix.evaluator import Evaluator, column_named
from nestmix.shards.derived_columns import Derivation
from nestmix.spec import expressions
from nestmix.spec.formula import parse_formula
from nestmix.spec.inflation import inflation_terms
from nestmix.spec.random_effects import random_blocks
from nestmix.spec.residual_rules import residual_columns
from nestmix.spec.schema import Spec


@dataclass(frozen=True)
class Dropped:
    """A row with several missing values counts once in `missing` and under each of its columns."""

    filtered: int = 0
    missing: int = 0
    zero_weight: int = 0
    predicted: int = 0
    by_column: dict[str, int] = field(default_factory=dict)
    no_trials: int = 0

    @property
    def total(self) -> int:
        """Rows that `where` let through and the fit could not use."""
        return self.missing + self.zero_weight + self.predicted + self.no_trials

    def notes(self) -> list[str]:
        notes = []
        if self.missing:
            counts = ", ".join(f"{name}: {count:,}" for name, count in self.by_column.items())
            notes.append(f"{self.missing:,} row(s) with a missing value were dropped ({counts}).")
        if self.zero_weight:
            notes.append(f"{self.zero_weight:,} row(s) with a weight of zero were dropped.")
        if self.no_trials:
            notes.append(f"{self.no_trials:,} row(s) with 0 successes of 0 trials were dropped.")
        return notes


@dataclass(frozen=True)
class Sample:
    """`required` must have a value in every row that is kept. `counts` are a binomial response and its trials."""

    derivation: Derivation
    where: ast.expr | None
    required: tuple[ast.expr, ...]
    weights: tuple[str, ...]
    counts: tuple[ast.expr, ast.expr] | None = None
    compact: frozenset[str] = frozenset()
    """The columns that only the formula reads, and so only an `Evaluator`, which widens them as it goes."""

    @classmethod
    def of(cls, spec: Spec, derivation: Derivation) -> "Sample":
        conditions = [expressions.parse(text) for text in (spec.where, spec.subpopulation) if text]
        where = ast.BoolOp(ast.And(), conditions) if conditions[1:] else next(iter(conditions), None)
        structural = structural_columns(spec)
        fixed = [*structural, *(expressions.columns_of(where) if where else ())]
        varying = derivation.varying
        if clash := varying.intersection(fixed):
            raise SpecError(f"'{min(clash)}' has plausible values, so it cannot filter, group or weight the rows.")
        defined_at = {name: position for position, (name, _) in enumerate(derivation.derive)}
        for position, (name, text) in enumerate(derivation.derive):
            inputs = expressions.columns_of(expressions.parse(text)) if name in varying else ()
            if redefined := [column for column in inputs if defined_at.get(column, -1) >= position]:
                raise SpecError(
                    f"'{name}' is derived from plausible values, so its input '{min(redefined)}' must not be redefined."
                )
        trees = [*model_trees(spec), *map(ast.Name, structural)]
        used = [name for tree in trees for name in expressions.columns_of(tree)]
        needed = derivation.needed_for(used)[0]
        if unused := [name for name in spec.plausible_values if name not in needed.plausible]:
            raise SpecError(f"'plausible_values' defines '{unused[0]}', which the model does not use.")
        centred = [*spec.center.grand, *(name for names in spec.center.group.values() for name in names)]
        if unused := [name for name in centred if name not in used]:
            raise SpecError(f"'center' names '{unused[0]}', which the formula does not use.")
        parts = [part for tree in trees for part in _stateless_parts(tree, set(centred))]
        required = tuple({expressions.label_of(part): part for part in parts}.values())
        weights, counts = tuple(spec.weights.columns.values()) if spec.weights else (), None
        if spec.trials is not None and list(_stateless_parts(trees[0], set(centred))) == trees[:1]:
            counts = trees[0], ast.Name(spec.trials) if isinstance(spec.trials, str) else ast.Constant(spec.trials)
        compact = {*used, *(column for columns in needed.plausible.values() for column in columns)}
        compact -= {*structural, *centred, *((*spec.panel.id, spec.panel.time) if spec.panel else ())}
        return cls(needed, where, required, weights, counts, frozenset(compact))

    @property
    def trees(self) -> list[ast.expr]:
        return [*self.required, *([self.where] if self.where else [])]

    @property
    def factors(self) -> set[str]:
        """Of the compact columns, those that are terms as they stand. Any that is text is a factor."""
        return {name for tree in self.required if (name := column_named(tree)) and name in self.compact}

    def select(self, table: pa.Table) -> pa.Table:
        return self.split(table)[0]

    def split(self, table: pa.Table) -> tuple[pa.Table, Dropped]:
        keep, dropped = self.mask(table)
        return (table if keep.all() else table.filter(pa.array(keep))), dropped

    def split_apart(self, table: pa.Table, fits: Ints) -> tuple[pa.Table, dict[int, Dropped]]:
        """For rows of many fits, with each row's: those that are kept, and the counts of the fits that lose some."""
        stages, lacking = self._stages(table)
        if (keep := stages[-1]).all():
            return table, {}
        masks = [np.ones(len(fits), bool), *stages, *lacking.values()]
        counts = [np.bincount(fits[own], minlength=fits[-1] + 1) for own in masks]
        losing = np.unique(fits[~keep])
        by_fit = zip(losing.tolist(), np.transpose(counts)[losing].tolist(), strict=True)
        return table.filter(pa.array(keep)), {fit: _dropped(own, lacking) for fit, own in by_fit}

    def mask(self, table: pa.Table) -> tuple[Mask, Dropped]:
        stages, lacking = self._stages(table)
        counts = [table.num_rows, *(int(np.count_nonzero(own)) for own in (*stages, *lacking.values()))]
        return stages[-1], _dropped(counts, lacking)

    def _stages(self, table: pa.Table) -> tuple[list[Mask], dict[str, Mask]]:
        """The rows that are left after each reason to drop some; and by column, those asked for that lack a value."""
        asked = np.ones(table.num_rows, bool)
        lacking: dict[str, Mask] = {}
        if self.where:
            condition = Evaluator(table, self.derivation.labels).truth(self.where)
            asked = to_numpy(condition.fill_null(True))
            lacking["where"] = to_numpy(condition.is_null())
        values = len(next(iter(self.derivation.plausible.values()), "."))
        for value in range(values):
            evaluator = Evaluator(self.derivation.choose(table, value) if value else table, self.derivation.labels)
            for tree in self.required:
                label = tree.id if isinstance(tree, ast.Name) else expressions.label_of(tree)
                if (missing := _missing(evaluator.held(tree), label, asked)) is not None:
                    lacking[label] = lacking[label] | missing if label in lacking else missing
        complete = asked
        for missing in lacking.values():
            complete = complete & ~missing
        keep = complete
        for name in self.weights:
            weights = Evaluator(table).numbers(ast.Name(name))
            if (negative := complete & (weights < 0)).any():
                raise DataError(f"The weight '{name}' is negative in some rows, such as {weights[negative][0]:g}.")
            keep = keep & (weights != 0)
        weighted = keep
        if self.counts:
            successes, trials = (
                nearly_whole(Evaluator(table, self.derivation.labels).numbers(own)) for own in self.counts
            )
            keep = keep & ((trials != 0) | (successes != 0))
        return [asked, complete, weighted, keep], {name: mask & asked for name, mask in lacking.items()}


def _dropped(counts: list[int], names: Iterable[str]) -> Dropped:
    """From the counts of all the rows, of the four stages, and of each named column's missing values."""
    filtered, incomplete, zero_weight, no_trials = (before - after for before, after in pairwise(counts[:5]))
    by_column = {name: count for name, count in zip(names, counts[5:], strict=True) if count}
    return Dropped(filtered, incomplete, zero_weight, 0, by_column, no_trials)


def model_trees(spec: Spec, response: bool = True) -> list[ast.expr]:
    """The expressions of the response, the terms, the offset, the exposure and the trials."""
    formula = parse_formula(spec.formula)
    sides = [formula.fixed, inflation_terms(spec), *(block.terms for block in random_blocks(spec))]
    variables = [formula.response] * response + [variable for side in sides for variable in side.variables]
    columns = [name for name in (spec.offset, spec.exposure, spec.trials) if isinstance(name, str)]
    return [*(variable.tree for variable in variables), *map(ast.Name, columns)]


def structural_columns(spec: Spec) -> list[str]:
    """The columns that group, weight or divide the rows."""
    names: list[str | None] = [key for block in random_blocks(spec) for key in (*block.keys, block.factor)]
    names += [*(spec.weights.columns.values() if spec.weights else ()), spec.vce.cluster, spec.vce.strata, spec.vce.fpc]
    if spec.replicates:
        names += [spec.replicates.cluster, spec.replicates.strata]
    names += [*residual_columns(spec), *spec.center.group, *spec.by, spec.rolling.time if spec.rolling else None]
    return list(dict.fromkeys(filter(None, names)))


def _stateless_parts(tree: ast.expr, centred: set[str]) -> Iterator[ast.expr]:
    """The largest parts of an expression that can be evaluated before anything has been learned from the data."""
    learned = expressions.STATEFUL | expressions.CATEGORICAL
    name = expressions.function_of(tree)
    stateful = any(expressions.function_of(node) in learned for node in expressions.walk(tree))
    waits = stateful or centred.intersection(expressions.columns_of(tree))
    if isinstance(tree, ast.Name) or name in expressions.TIME_SERIES or not waits:
        if expressions.columns_of(tree):
            yield tree
        return
    for operand in expressions.operands_of(tree):
        yield from _stateless_parts(operand, centred)


def _missing(values: pa.Array, label: str, asked: Mask) -> Mask | None:
    if not pa.types.is_floating(values.type):
        return to_numpy(values.is_null()) if values.null_count else None
    numbers = to_numpy(values)
    if np.isfinite(numbers).all():
        return None
    if (infinite := np.isinf(numbers) & asked).any():
        raise DataError(
            f"'{label}' has infinite values, such as {numbers[infinite][0]}. Correct them, "
            "or leave them out with 'where'."
        )
    return np.isnan(numbers)
