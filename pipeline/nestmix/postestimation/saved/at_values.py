"""Rows with some columns set to chosen values, and with the columns that are derived from those worked out anew."""

import ast
import contextlib
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats
from nestmix.design.columns import Column, FrozenVariable, Value
from nestmix.errors import SpecError, suggest
from nestmix.evaluator import Evaluator, number_codes, with_column
from nestmix.postestimation.saved.new_data import centred_columns, columns_in, raw_column, replaced_columns
from nestmix.postestimation.saved.saved_fit import SavedFit
from nestmix.shards.derived_columns import Derivation, lags_in
from nestmix.spec import expressions

Setting = dict[str, Any]
"""A value for each of some columns: one for all rows, or an array."""

MAX_SETTINGS = 10_000
_STEPPED = {"ifelse", "floor", "ceil", "trunc", "round", "sign", "missing", "year", "month", "C"}


def key_of(name: str, variable: FrozenVariable) -> str:
    """The column that a factor is made of; or, if it is made of an expression, its own name."""
    tree = variable.tree
    inner = tree.args[0] if isinstance(tree, ast.Call) and expressions.function_of(tree) == "C" else tree
    return inner.id if isinstance(inner, ast.Name) else name


def _check_count(count: int) -> None:
    if count > MAX_SETTINGS:
        raise SpecError(f"That makes {count:,} combinations of values; the limit is {MAX_SETTINGS:,}.")


@dataclass(frozen=True)
class Settable:
    """The inputs of a fit's prediction. `random` and `inflation` say whether those terms' covariates are among them."""

    fit: SavedFit
    random: bool
    inflation: bool = True

    @cached_property
    def variables(self) -> dict[str, FrozenVariable]:
        design = self.fit.design
        columns = [*self.fit.columns, *(column for block in design.random if self.random for column in block)]
        columns += self.fit.inflation_columns if self.inflation else ()
        return {item.variable: design.variables[item.variable] for column in columns for item in column.product}

    @cached_property
    def factors(self) -> dict[str, FrozenVariable]:
        return {key_of(name, own): own for name, own in self.variables.items() if own.levels is not None}

    @cached_property
    def offsets(self) -> list[str]:
        return [name for name in (self.fit.spec.offset, self.fit.spec.exposure) if name]

    @cached_property
    def trees(self) -> list[ast.expr]:
        return [*(variable.tree for variable in self.variables.values()), *map(ast.Name, self.offsets)]

    @cached_property
    def derivation(self) -> Derivation:
        return Derivation.of(self.fit.spec, self.fit.design.labels).needed_for(columns_in(self.trees))[0]

    @cached_property
    def inputs(self) -> set[str]:
        return self.upstream(columns_in(self.trees))

    @cached_property
    def replaced(self) -> set[str]:
        """A value for one of these is in the data's units, and goes through `derive`. A factor's is a level."""
        return replaced_columns(self.derivation) - set(self.factors)

    def upstream(self, names: Iterable[str]) -> set[str]:
        """The names, and all that they are derived from."""
        found = set(names)
        for name, text in reversed(self.derivation.derive):
            if name in found:
                found.update(expressions.columns_of(expressions.parse(text)))
        return found

    def reads(self, columns: Iterable[Column]) -> set[str]:
        """Every column and factor that these design columns depend on."""
        names = {item.variable for column in columns for item in column.product}
        keys = {key_of(name, self.variables[name]) for name in names}
        return self.upstream(columns_in([self.variables[name].tree for name in names])) | (keys & set(self.factors))

    def key(self, name: str) -> str:
        """A user's name for an input: a column, or a factor as the formula has it."""
        if name in self.variables and self.variables[name].levels is not None:
            return key_of(name, self.variables[name])
        if name not in self.inputs:
            raise SpecError(f"'{name}' is not a column that this prediction uses.{suggest(name, sorted(self.inputs))}")
        return name

    def combinations(self, factors: Sequence[str], at: Mapping[str, Any]) -> list[Setting]:
        """Every level of the factors, crossed with the values in `at`. The last name changes fastest."""
        choices = {self.key(name): self._values(self.key(name), values) for name, values in at.items()}
        if len(choices) < len(at):
            raise SpecError("--at gives one factor twice, under two names.")
        for key in map(self.key, factors):
            if key not in self.factors:
                raise SpecError(f"'{key}' is not a factor of the model. Give its values: --at {key}=1,2.")
            if key in choices:
                raise SpecError(f"'{key}' is given twice.")
            choices[key] = list(self.factors[key].levels or ())
        _check_count(math.prod(map(len, choices.values())))
        return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]

    def shown(self, key: str, value: Value) -> Value:
        factor = self.factors.get(key)
        return (
            factor.level_names[factor.levels.index(value)] if factor and factor.levels and factor.level_names else value
        )

    def labels(self, settings: Sequence[Setting]) -> pa.Table:
        return pa.table({key: [self.shown(key, own[key]) for own in settings] for key in settings[0]})

    def _values(self, key: str, given: Any) -> list[Value]:
        if isinstance(given, Sized) and not isinstance(given, str) and getattr(given, "ndim", None) != 0:
            _check_count(len(given))
        values = [self._value(key, item) for item in np.atleast_1d(np.array(given, object))]
        if not values or len({isinstance(value, str) for value in values}) > 1:
            raise SpecError(f"'{key}' needs one or more values, all numbers or all text, not {given!r}.")
        return list(dict.fromkeys(values))

    def _value(self, key: str, item: Any) -> Value:
        try:
            number = float(item)
        except (TypeError, ValueError):
            number = None
        if factor := self.factors.get(key):
            levels, names = factor.levels or (), factor.level_names or ()
            found = [level for level, name in zip(levels, names, strict=True) if name == str(item)]
            if not (found := found or [level for level in levels if level in (item, number)]):
                raise SpecError(f"'{key}' has no level {str(item)!r} in the model.{suggest(str(item), names)}")
            return found[0]
        codes = number_codes(self.fit.design.labels.get(key, {}))
        return float(codes[item]) if item in codes else str(item) if number is None else number

    def rederived(self, keys: Collection[str]) -> list[tuple[str, ast.expr]]:
        """The steps of `derive` that must be repeated when these columns are set."""
        changed, raw, steps = set(keys), self.replaced.intersection(keys), []
        for position, (name, text) in enumerate(self.derivation.derive):
            tree = expressions.parse(text)
            reads = set(expressions.columns_of(tree))
            if (name in keys and name not in raw) or not reads & changed:
                continue
            if lags_in([tree]) or (reads - raw) & {later for later, _ in self.derivation.derive[position:]}:
                advice = "Derive it under a new name, and set that." if name in self.replaced else f"Set '{name}' too."
                raise SpecError(
                    f"'{min(reads & changed)}' cannot be set: '{name}' is derived from it with a lag, or from a "
                    f"column that is then redefined. {advice}"
                )
            changed.add(name)
            steps.append((name, tree))
        if lagged := changed.intersection(columns_in(lags_in(self.trees))):
            raise SpecError(f"'{min(lagged)}' cannot be set, because the model has lags of it. Derive those by name.")
        if shifted := changed & set(self.factors) & centred_columns(self.fit.spec):
            raise SpecError(f"The factor '{min(shifted)}' cannot be set, because 'center' has shifted its levels.")
        return steps

    def check_smooth(self, key: str) -> None:
        steps = self.rederived([key])
        changed = {key, *(name for name, _ in steps)}
        for node in (node for tree in (*self.trees, *(tree for _, tree in steps)) for node in expressions.walk(tree)):
            stepped = (
                isinstance(node, ast.Compare | ast.BoolOp)
                or isinstance(getattr(node, "op", None), ast.Mod | ast.FloorDiv | ast.Not)
                or expressions.function_of(node) in _STEPPED
                or (isinstance(node, ast.Name) and node.id in self.factors)
            )
            if stepped and changed.intersection(expressions.columns_of(node)):
                raise SpecError(
                    f"The prediction moves in steps with '{key}', through {expressions.label_of(node)}, so it has no "
                    f"slope. Compare margins with --at {key}=… instead."
                )

    def values_of(self, key: str, table: pa.Table, setting: Setting) -> Floats:
        """A covariate in rows with the setting, in the units in which it is set."""
        if key not in self.replaced:
            return Evaluator(self.applied(table, setting, self.upstream([key]))[1]).quantities(ast.Name(key))
        return Evaluator(self.applied(table, setting, ())[1]).quantities(
            ast.Name(key if key in setting else raw_column(key))
        )

    def applied(
        self, table: pa.Table, setting: Setting, needed: Collection[str] | None = None
    ) -> tuple[SavedFit, pa.Table]:
        """The table with the setting, and a fit that reads a set factor from its column, whatever made it before."""
        design = self.fit.design
        for key, value in setting.items():
            column = value if np.ndim(value) else pa.repeat(value, table.num_rows)
            if isinstance(value, str) and key not in self.factors:
                with contextlib.suppress(pa.ArrowInvalid):
                    column = column.cast(pa.timestamp("us"))
            table = with_column(table, key, column)
        for name, tree in self.rederived(setting):
            if needed is None or name in needed:
                table = with_column(table, name, Evaluator(table, design.labels).column(tree))
        freed = {
            name: replace(own, expression=f"Q({name!r})") for name, own in design.variables.items() if name in setting
        }
        return replace(self.fit, design=replace(design, variables=design.variables | freed)), table
