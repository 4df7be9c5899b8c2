"""Replicate weights that are columns of the data. They are read a few at a time and never join the shuffle."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, is_numeric, offsets_of, to_floats, to_numpy
from nestmix.batch.schemes import Extra, Scheme, column_of, formula_for
from nestmix.data.reading import ROW
from nestmix.data.shards import Shard
from nestmix.data.sorting_kernels import placed
from nestmix.data.sources.base import Piece, Source
from nestmix.data.weights import LevelWeights, group_values, level_of, ratio, read_weights, scaled
from nestmix.engines.rows import Model, Rows, Vary
from nestmix.errors import DataError, suggest
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, spread, zipped
from nestmix.spec.schema import Replicates

Route = tuple[Ints, Ints]
"""Rows of a piece, and their positions in a shard."""

# Replicate weights total about as much as the weight that they replace. Beyond this ratio, they are in other units.
_FAR_OFF = 10


def weight_columns(spec: Replicates | None, names: Sequence[str]) -> list[str]:
    """The listed columns, or those that match the pattern, in natural order."""
    if spec is None or spec.columns is None:
        return []
    if not isinstance(spec.columns, str):
        if len(set(spec.columns)) < len(spec.columns):
            raise DataError("'replicates.columns' lists a column twice.")
        return list(spec.columns)
    matching = [name for name in names if fnmatch.fnmatchcase(name, spec.columns)]
    if not matching:
        raise DataError(f"No column matches the replicate weights '{spec.columns}'.{suggest(spec.columns, names)}")
    return sorted(
        matching, key=lambda name: [(part.isdecimal() and int(part), part) for part in re.split(r"(\d+)", name)]
    )


class Supplied(Scheme):
    def __init__(
        self, executor: Executor, spec: Replicates, source: Source, shards: Parts[Shard], model: Model
    ) -> None:
        self._executor, self._count = executor, len(shards)
        self._schema = source.select(weight_columns(spec, source.schema.names))
        if others := [field.name for field in self._schema if not is_numeric(field.type)]:
            raise DataError(f"The replicate weight '{others[0]}' is not numeric.")
        self.formula = formula_for(spec, len(self._schema))
        starts = offsets_of(np.array([piece.rows for piece in source.pieces]))
        self._pieces = zipped(spread(source.pieces), executor.shuffle(_routes, shards, len(source.pieces), starts))
        self._unit = self._unit_of(shards, model)
        if self._unit != 1:
            note = (
                f"The replicate weights total about {self._unit:.2g} times the full-sample weight that they replace. "
                "The errors are wrong if they are mere multipliers of it, or if 'weights' leaves it out."
            )
            self.formula = replace(self.formula, notes=[note])

    def _unit_of(self, shards: Parts[Shard], model: Model) -> float:
        """The refits judge convergence on the full sample's scale of weights, so columns far off it are divided."""
        ratios = []
        for replicate in range(1, min(self.count, 4) + 1):
            own, full = self._executor.reduce(_totals, zipped(shards, self.columns([replicate])), model, replicate)
            ratios.append(float(own / full))
            if 1 / _FAR_OFF < ratios[-1] < _FAR_OFF:
                return 1.0
        return max(ratios) or 1.0

    def columns(self, replicates: Sequence[int]) -> Parts[Extra]:
        schema = pa.schema([self._schema.field(replicate - 1) for replicate in replicates])
        return lazy(_assemble, self._executor.shuffle(_send, self._pieces, self._count, schema), replicates)

    def vary(self, replicates: Sequence[int], estimates: Floats) -> Vary:
        names = {replicate: self._schema.names[replicate - 1] for replicate in replicates}
        return partial(_reweighted, names, self._unit)


def _routes(shard: Shard, starts: Ints) -> list[Route]:
    rows = to_numpy(shard.table[ROW])
    # A counting sort would need a counter for every row of the whole data.
    order = np.argsort(rows)
    bounds = np.searchsorted(rows[order], starts)
    return [(rows[own] - start, own.copy()) for own, start in zip(np.split(order, bounds[1:-1]), starts, strict=False)]


def _send(pair: tuple[Piece, list[Route]], schema: pa.Schema) -> list[tuple[Ints, Floats]]:
    piece, routes = pair
    sent = [(positions, np.empty((len(schema), len(rows)))) for rows, positions in routes]
    for index, field in enumerate(schema):
        column = to_floats(piece.read(pa.schema([field])).column(0))
        for (rows, _), (_, values) in zip(routes, sent, strict=True):
            own = column.take(rows, out=values[index], mode="clip")
            if len(own) and not (own.min() >= 0 and own.max() < np.inf):
                bad = own[~((own >= 0) & (own < np.inf))][0]
                raise DataError(
                    f"The replicate weight '{field.name}' is missing, infinite or negative in some rows, "
                    f"such as {bad:g}."
                )
    return sent


def _assemble(received: list[tuple[Ints, Floats]], replicates: Sequence[int]) -> Extra:
    positions = np.concatenate([own for own, _ in received]).view(np.uint64)
    return {
        column_of(replicate): placed([values[index] for _, values in received], positions).view(np.float64)
        for index, replicate in enumerate(replicates)
    }


def _replaced(model: Model, chunk: Shard) -> tuple[int, LevelWeights, Floats]:
    """The level that the columns stand in for, the full sample's weights, and that level's on the columns' scale."""
    spec, structure, tree = model.spec, model.structure, chunk.tree
    assert spec.replicates
    level = level_of(spec.replicates.replaces, structure) if spec.replicates.replaces else 0
    level = tree.depth if structure.levels[0].keys is None else level
    full = read_weights(chunk.table, tree, structure, spec.weights)
    before = full.conditional[level] if spec.weights and spec.weights.conditional else full.cumulative(tree)[level]
    return level, full, full.at(level, tree) if before is None else before


def _totals(pair: tuple[Shard, Extra], model: Model, replicate: int) -> Floats:
    shard, extra = pair
    level, _, before = _replaced(model, shard)
    full = before.sum() if level == shard.tree.depth else before @ shard.tree.sizes(level)
    return np.array([extra[column_of(replicate)].sum(), full])


def _reweighted(names: dict[int, str], unit: float, model: Model, chunk: Shard, rows: Rows) -> list[Rows]:
    spec, structure, tree = model.spec, model.structure, chunk.tree
    level, full, before = _replaced(model, chunk)
    versions = []
    for replicate, name in names.items():
        after = to_floats(chunk.table[column_of(replicate)])
        if level < tree.depth:
            change = group_values(after, name, chunk.table, tree, level, structure.levels[level]) / before
            top, inner = (change / unit, None) if level == 0 else (np.ones(tree.count(0)), change)
        else:
            # The group takes the change in its rows' total; left on the rows, scaling would cancel it.
            top = tree.row_sums(after, 0) / tree.row_sums(before, 0)
            of_group = tree.to_rows(top, 0)
            inner = np.where(of_group > 0, ratio(after / before, of_group), 1.0)
            top = top / unit
        weights = rows.weights
        if inner is not None and np.abs(inner - 1).max() > 1e-14:
            weights = scaled(
                full.replaced(level, full.at(level, tree) * inner), tree, spec.weights.scale if spec.weights else "none"
            )
        versions.append(replace(rows, weights=weights.replaced(0, weights.at(0, tree) * top)))
    return versions
