"""Columns that foretell a binary response perfectly. They are dropped, with the rows that they foretell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, Mask
from nestmix.design.coded_columns import CodedColumns
from nestmix.design.columns import Column, Design, Frame, Multiplicand
from nestmix.errors import DataError
from nestmix.execution.parts import add
from nestmix.model.structure import Structure
from nestmix.shards.sample import Dropped
from nestmix.shards.sharding import Shard, sort_shard
from nestmix.spec.schema import Spec

Perfect = tuple[Column, float]
"""A column and a value, such that all rows on either side of the value have one outcome."""


def guarded(spec: Spec) -> bool:
    return spec.response_kind == "successes" and not spec.asis


@dataclass(frozen=True)
class Ranges:
    """(failures and successes, the least and minus the greatest, the dense columns and then the cells)"""

    ends: Floats

    def __add__(self, other: "Ranges") -> "Ranges":
        return Ranges(np.minimum(self.ends, other.ends))


@dataclass(frozen=True)
class Suspects:
    """The columns that may predict perfectly: those of the model, and the indicators of each factor's base level."""

    columns: list[Column]
    layout: CodedColumns

    @classmethod
    def of(cls, design: Design, spec: Spec) -> "Suspects":
        columns = {column.product: column for column in design.fixed if column.product and guarded(spec)}
        for name in dict.fromkeys(product[0].variable for product in columns if len(product) == 1):
            for index, level in enumerate(design.variables[name].level_names or ()):
                product = (Multiplicand(name, index),)
                columns.setdefault(product, Column(f"{name}[{level}]", name, product))
        return cls(list(columns.values()), CodedColumns.of(design, list(columns.values())))

    def ranges(self, frame: Frame, failures: Mask, successes: Mask) -> Ranges | None:
        if not self.columns:
            return None
        dense, coded = frame.matrix([self.columns[at] for at in self.layout.dense]), self.layout.rows(frame)
        ends = np.full((2, 2, len(dense) + coded.size), np.inf)
        for own, rows in zip(ends, map(np.flatnonzero, (failures, successes)), strict=True):
            side, index, values = (part.take(rows, axis=1) for part in (dense, coded.index, coded.values))
            own[:, : len(dense)] = side.min(axis=1, initial=np.inf), -side.max(axis=1, initial=-np.inf)
            for end, sign in zip(own[:, len(dense) :], (1, -1), strict=True):
                np.minimum.at(end, index.ravel().astype(np.intp), sign * values.ravel())
        return Ranges(ends)

    def separating(self, frame: Frame, failures: Mask, successes: Mask, starts: Ints) -> Mask:
        """The samples in which some column's values among the failures and among the successes do not overlap."""
        values, outcomes = frame.matrix(self.columns), (failures, successes)
        least = [np.minimum.reduceat(np.where(rows, values, np.inf), starts[:-1], axis=1) for rows in outcomes]
        greatest = [np.maximum.reduceat(np.where(rows, values, -np.inf), starts[:-1], axis=1) for rows in outcomes]
        apart = (greatest[0] <= least[1]) | (greatest[1] <= least[0])
        return np.asarray((apart & (np.minimum(*least) < np.maximum(*greatest))).any(axis=0))

    def perfect(self, ranges: Ranges, design: Design) -> list[Perfect]:
        """The first perfect predictor; or, if that is a level with one outcome, every such level."""
        found: list[Perfect] = []
        shifts = any(not column.product for column in design.fixed)
        for column, (failures, successes) in zip(self.columns, self._by_column(ranges, design), strict=True):
            if min(failures[0], successes[0]) == -min(failures[1], successes[1]):
                continue
            indicator = len(column.product) == 1 and design.variables[column.product[0].variable].levels is not None
            for below, above in ((-failures[1], successes[0]), (-successes[1], failures[0])):
                if below == above and (shifts or indicator or below == 0):
                    if not (indicator and below == 0 and column.product[0].coding is None):
                        return found or [(column, float(below))]
                    found.append((column, 0.0))
                    break
                if below < above and (shifts or indicator or below <= 0 <= above) and not found:
                    raise DataError(
                        f"'{column.name}' predicts the response perfectly in every row, so the likelihood has no "
                        "maximum. Remove it from the model, or set 'asis: true'."
                    )
        return found

    def _by_column(self, ranges: Ranges, design: Design) -> Floats:
        """In each cell, a coded column is its contrast times the cell's numbers."""
        ends, count = np.empty((len(self.columns), 2, 2)), len(self.layout.dense)
        ends[list(self.layout.dense)] = ranges.ends[:, :, :count].transpose(2, 0, 1)
        contrasts, first = self.layout.contrasts(design, self.columns), 0
        for term in self.layout.terms:
            own = contrasts[first : first + term.cells]
            members = np.flatnonzero(own.any(axis=0))
            for outcome, (least, minus) in enumerate(ranges.ends[:, :, count + first : count + first + term.cells]):
                seen = np.isfinite(least)
                values = np.concatenate([own[seen][:, members] * end[seen, None] for end in (least, -minus)]) + 0.0
                ends[members, outcome] = np.transpose([values.min(0, initial=np.inf), -values.max(0, initial=-np.inf)])
            first += term.cells
        return ends


def _first_to_predict(shard: Shard, design: Design, perfect: Sequence[Perfect]) -> Ints:
    """For each row, the first of the columns that predicts it; their number if none does."""
    frame, first = design.over(shard.table), np.full(shard.table.num_rows, len(perfect))
    for position, (column, value) in reversed(list(enumerate(perfect))):
        first[frame.matrix([column])[0] != value] = position
    return first


def count_predicted(shard: Shard, design: Design, perfect: Sequence[Perfect]) -> Ints:
    return np.bincount(_first_to_predict(shard, design, perfect), minlength=len(perfect) + 1)[:-1]


def without_predicted(
    pair: tuple[Shard, Shard], design: Design, perfect: Sequence[Perfect], structure: Structure
) -> Shard:
    """The first shard without the rows that the columns predict in the second, which is its centred form."""
    shard, centred = pair
    keep = _first_to_predict(centred, design, perfect) == len(perfect)
    dropped = add(shard.dropped, replace(Dropped(), predicted=int((~keep).sum())))
    return sort_shard(shard.table.filter(pa.array(keep)), structure, dropped)
