"""Residuals under a residual structure.

A row's normalized residual depends on the earlier rows of its series, which may lie in any piece of the data. So a few
columns are dealt out by series, whitened, and sent back.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, to_floats, to_numpy
from nestmix.engines.residuals.blocks import blocks_of, cut, largest_block
from nestmix.engines.residuals.occasions import Occasions, level_codes
from nestmix.engines.residuals.patterns import patterns_at, whitened
from nestmix.errors import DataError
from nestmix.evaluator import with_column
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, spread, zipped
from nestmix.model.residuals.autoregressions import UNDERFLOW
from nestmix.postestimation.predict.residuals import SCALED
from nestmix.postestimation.saved.new_data import rows_by_fit
from nestmix.postestimation.saved.saved_effects import FIT
from nestmix.results.fit_view import FitView
from nestmix.results.residual_view import SavedResiduals
from nestmix.shards.hashing import hash_rows
from nestmix.shards.shuffle import concatenate, split_rows
from nestmix.shards.tree import sort_into_tree
from nestmix.spec.schema import Residuals

NORMALIZED = "normalized"
STANDARDIZED, _PIECE, _PLACE = "\0standardized", "\0piece", "\0place"


@dataclass(frozen=True)
class Structures:
    """The residual structure of each fit of a result. With `whitening`, correlated residuals are to be normalized."""

    spec: Residuals
    by_fit: Mapping[int, SavedResiduals]
    whitening: bool

    @classmethod
    def of(cls, views: Sequence[FitView], statistics: set[str]) -> "Structures | None":
        """None unless the statistics need one."""
        by_fit = {view.index: saved for view in views if (saved := SavedResiduals.of(view))}
        if not (by_fit and (spec := views[0].spec.residuals) and statistics.intersection(SCALED)):
            return None
        whitening = NORMALIZED in statistics and spec.correlated
        if whitening and any(saved.lost for saved in by_fit.values()):
            raise DataError(f"The residuals cannot be normalized. {UNDERFLOW}")
        return cls(spec, by_fit, whitening)

    @property
    def notes(self) -> list[str]:
        """On times that were sorted as text, which need not be the order in which they came."""
        orders = {saved.part.times.values for saved in self.by_fit.values() if saved.part.times and self.whitening}
        return [
            f"The residuals are normalized in the order {', '.join(map(str, order))}. If that is not the order of "
            f"'{self.spec.time}', fit again with an ordered category, or with its levels listed in the formula's C()."
            for order in sorted(orders)
            if isinstance(order[0], str) and list(order) == sorted(order)
        ]

    @property
    def keys(self) -> tuple[str, ...]:
        return next(iter(self.by_fit.values())).keys

    @property
    def columns(self) -> list[str]:
        """Those that give a row its variance and, for whitening, its place in its series."""
        timed = self.whitening or next(iter(self.by_fit.values())).part.times
        names = [*(self.keys if self.whitening else ()), self.spec.time if timed else None, self.spec.by]
        return list(dict.fromkeys(filter(None, names)))

    def deviations(self, fit: int, table: pa.Table) -> Floats:
        """Each row's residual standard deviation; NaN where one of the `columns` is missing."""
        saved = self.by_fit[fit]
        part, deviations = saved.part, np.full(table.num_rows, np.nan)
        by, times = level_codes(table, self.spec.by, part.by), level_codes(table, self.spec.time, part.times)
        for name in self.columns:
            by[to_numpy(table[name].is_null(nan_is_null=True))] = -1
        every = np.arange(len(part.times.values) if part.times else 1, dtype=np.float64)
        for value, (process, psi) in enumerate(zip(part.processes, saved.psis, strict=True)):
            deviations[by == value] = np.sqrt(process.values(psi, process.keys(every, every)))[times[by == value]]
        return deviations

    def series(self, table: pa.Table, standardized: Floats) -> pa.Table:
        return with_column(table.select([*self.columns, FIT]), STANDARDIZED, standardized)


@dataclass(frozen=True)
class Whitened:
    """Whole series of one fit. `normalized` is in the order of the `occasions`."""

    table: pa.Table
    occasions: Occasions
    normalized: Floats


def by_series(executor: Executor, tables: Parts[pa.Table], structures: Structures) -> Parts[pa.Table]:
    """The tables are those of `Structures.series`. Rows without a residual are left out."""
    numbered, count = zipped(tables, spread(range(len(tables)))), len(tables)
    return lazy(concatenate, executor.shuffle(_dealt, numbered, count, structures.keys, count))


def normalized(executor: Executor, tables: Parts[pa.Table], structures: Structures) -> Parts[pa.Table]:
    """For each of the tables, what `filled` takes."""
    series = by_series(executor, tables, structures)
    return lazy(concatenate, executor.shuffle(_sent_back, series, len(tables), structures, len(tables)))


def filled(found: pa.Table, rows: int) -> Floats:
    values = np.full(rows, np.nan)
    values[to_numpy(found[_PLACE])] = to_floats(found[NORMALIZED])
    return values


def whiten_series(table: pa.Table, structures: Structures) -> Iterator[Whitened]:
    """A·e, with A the inverse of the Cholesky factor of each series' covariance."""
    if structures.spec.time is None:
        table = table.sort_by([(_PIECE, "ascending"), (_PLACE, "ascending")])
    for fit, rows in rows_by_fit(table):
        saved, spec = structures.by_fit[fit], structures.spec
        own, tree = sort_into_tree(table.take(rows), [saved.keys])
        occasions = Occasions.of(own, tree.starts[-1], spec, saved.part.times, saved.part.by)
        occasions.check(own, spec, saved.keys)
        if (size := int(cut(occasions, saved.part.processes[0])[1].max())) > (limit := largest_block(saved.part)):
            raise DataError(f"{size:,} rows of one group would share a covariance matrix; the limit is {limit:,}.")
        try:
            patterns = patterns_at(blocks_of(occasions, saved.part), saved.part, saved.psis)
        except np.linalg.LinAlgError:
            raise DataError(
                "The estimates give no valid covariance matrix for the times of some group in these data, so its "
                "residuals cannot be normalized. 'standardized' needs none."
            ) from None
        residuals = to_floats(own[STANDARDIZED]) * structures.deviations(fit, own)
        yield Whitened(own, occasions, whitened(patterns, residuals[occasions.order][None])[0])


def _dealt(numbered: tuple[pa.Table, int], keys: tuple[str, ...], count: int) -> list[pa.Table]:
    table, piece = numbered
    table = with_column(with_column(table, _PLACE, np.arange(table.num_rows)), _PIECE, np.full(table.num_rows, piece))
    table = table.filter(pa.array(np.isfinite(to_floats(table[STANDARDIZED]))))
    return split_rows(table, (hash_rows(table, [FIT, *keys]) % np.uint64(count)).astype(np.int64), count)


def _sent_back(table: pa.Table, structures: Structures, count: int) -> list[pa.Table]:
    found = [with_column(table.select([_PIECE, _PLACE])[:0], NORMALIZED, np.zeros(0))]
    for own in whiten_series(table, structures):
        found.append(
            with_column(own.table.select([_PIECE, _PLACE]).take(own.occasions.order), NORMALIZED, own.normalized)
        )
    whole = concatenate(found)
    return split_rows(whole, to_numpy(whole[_PIECE]), count)
