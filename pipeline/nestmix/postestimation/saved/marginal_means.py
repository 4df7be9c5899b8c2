"""The design rows of marginal means: covariates at given values, and the levels of the factors weighted equally."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats
from nestmix.design.columns import Column, Frame
from nestmix.engines.model_rows import offset_of
from nestmix.errors import SpecError
from nestmix.postestimation.saved.at_values import Settable, Setting
from nestmix.postestimation.saved.saved_fit import Predictors
from nestmix.spec import expressions

_MOST_CELLS = 20_000_000


@dataclass(frozen=True)
class Balanced:
    """`means` has the covariates' values, in one row for each design row to be made."""

    model: Settable
    means: pa.Table

    def averaged_over(self, keys: Collection[str]) -> list[str]:
        """The factors that are neither among the keys nor settled by them or by another factor."""
        model, found = self.model, []
        for key, factor in model.factors.items():
            if key not in keys and not (model.upstream(expressions.columns_of(factor.tree)) - {key}) & {
                *keys,
                *model.factors,
            }:
                found.append(key)
        return found

    def predictors(self, setting: Setting) -> Predictors:
        model = self.model
        z = [self.matrix(columns, setting) for columns in model.fit.design.random if model.random]
        offset = self._average(
            model.upstream(model.offsets), 1, setting, lambda frame: offset_of(frame, model.fit.spec)
        )
        return Predictors(
            self.matrix(model.fit.columns, setting), z, offset[0], self.matrix(model.fit.inflation_columns, setting)
        )

    def matrix(self, columns: Sequence[Column], setting: Setting) -> Floats:
        """A term at a time, so that only the factors that meet in it are crossed."""
        terms = [list(own) for _, own in itertools.groupby(columns, lambda column: column.term)]
        parts = [
            self._average(self.model.reads(own), len(own), setting, lambda frame, own=own: frame.matrix(own))  # type: ignore[misc]
            for own in terms
        ]
        return np.vstack([np.zeros((0, self.means.num_rows)), *parts])

    def _average(self, reads: set[str], width: int, setting: Setting, evaluate: Callable[[Frame], Floats]) -> Floats:
        levels = {key: self.model.factors[key].levels or () for key in self.averaged_over(setting) if key in reads}
        rows, cells = self.means.num_rows, math.prod(map(len, levels.values()))
        if rows * cells * width > _MOST_CELLS:
            raise SpecError(f"Averaging {rows:,} row(s) over the {cells:,} cells of {', '.join(levels)} is too much.")
        repeated = np.repeat(np.arange(rows), cells)
        full = {key: pa.array(value).take(repeated) if np.ndim(value) else value for key, value in setting.items()}
        for key, own in zip(levels, zip(*itertools.product(*levels.values()), strict=True), strict=True):
            full[key] = pa.array(own).take(np.tile(np.arange(cells), rows))
        self._check_known(reads, full)
        fit, table = self.model.applied(self.means.take(repeated), full, reads)
        return np.asarray(evaluate(fit.frame(table)).reshape(width, rows, cells).mean(axis=2))

    def _check_known(self, reads: set[str], setting: Setting) -> None:
        """Text that is no factor has no mean. It matters only if something is worked out from it here."""
        model = self.model
        steps = [(name, tree) for name, tree in model.rederived(setting) if name in reads]
        trees = [own.tree for name, own in model.variables.items() if name not in setting] + [tree for _, tree in steps]
        direct = {name for tree in trees for name in expressions.columns_of(tree)} & reads
        if lacking := direct - {*self.means.schema.names, *setting, *dict(steps)}:
            raise SpecError(f"'{min(lacking)}' is neither a number nor a factor, so give it a value with --at.")
