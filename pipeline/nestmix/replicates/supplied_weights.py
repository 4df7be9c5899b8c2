"""Replicate weights that are columns of the data. They are read a few at a time and never join the shuffle."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, is_numeric, offsets_of, to_floats, to_numpy
from nestmix.engines.model_rows import Model
from nestmix.errors import DataError, suggest
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, spread, zipped
from nestmix.kernels.sorting import placed
from nestmix.readers.source import Piece, Source, columns_in_turn
from nestmix.replicates.design_rank import design_freedom
from nestmix.replicates.replaced_weight import replaced_weight
from nestmix.replicates.schemes import Attached, Scheme, formula_for
from nestmix.shards.derived_columns import ROW
from nestmix.shards.replicate_weights import Replacement
from nestmix.shards.sharding import Shard
from nestmix.spec.schema import Replicates

READS_PER_PIECE = 4
"""A piece is cut so that one part in this many of its replicate weights can be held at once."""

Route = tuple[Ints, Ints]
"""Rows of a piece, and their positions in a shard."""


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
        self._executor, self._shards, self._model = executor, shards, model
        self._schema = source.select(weight_columns(spec, source.schema.names))
        if others := [field.name for field in self._schema if not is_numeric(field.type)]:
            raise DataError(f"The replicate weight '{others[0]}' is not numeric.")
        self.formula = formula_for(spec, len(self._schema))
        self._at_once = -(-len(self._schema) // READS_PER_PIECE)
        starts = offsets_of(np.array([piece.rows for piece in source.pieces]))
        self._pieces = zipped(spread(source.pieces), executor.shuffle(_routes, shards, len(source.pieces), starts))
        self._replaced = replaced_weight(executor, shards, model, self.columns, self.count)
        df = self.formula.df
        if np.isinf(df):
            df = design_freedom(executor, lazy(_sampled, self._pieces), self._schema, self._at_once)
        if np.isinf(df) and model.spec.df == "design":
            raise DataError("The replicate weights' degrees of freedom cannot be worked out. Give 'replicates.df'.")
        self.formula = replace(self.formula, df=df, notes=self._replaced.notes, replaced=self._replaced.level)

    def columns(self, replicates: Sequence[int]) -> Parts[Floats]:
        """For each shard, the columns as (replicates, rows)."""
        schema = pa.schema([self._schema.field(replicate - 1) for replicate in replicates])
        return lazy(_assemble, self._executor.shuffle(_send, self._pieces, len(self._shards), schema, self._at_once))

    def attachments(self, replicates: Sequence[int]) -> Parts[Attached]:
        names = [self._schema.field(replicate - 1).name for replicate in replicates]
        model, replaced = self._model, self._replaced
        replacement = Replacement(
            model.structure, model.spec.weights, names, replaced.level, replaced.unit, replaced.passed_down
        )
        return replacement.on_shards(self._executor, self._shards, self.columns(replicates))


def _routes(shard: Shard, starts: Ints) -> list[Route]:
    """For each piece of the source, which `starts` at these rows: its rows in this shard, and their positions."""
    rows = to_numpy(shard.table[ROW])
    # A counting sort would need a counter for every row of the whole data.
    order = np.argsort(rows)
    bounds = np.searchsorted(rows[order], starts)
    return [
        (rows[positions] - start, positions.copy())
        for positions, start in zip(np.split(order, bounds[1:-1]), starts, strict=False)
    ]


def _sampled(pair: tuple[Piece, list[Route]]) -> tuple[Piece, Ints]:
    """A piece, with its rows that are in the sample."""
    return pair[0], np.concatenate([rows for rows, _ in pair[1]])


def _send(pair: tuple[Piece, list[Route]], schema: pa.Schema, at_once: int) -> list[tuple[Ints, Floats]]:
    """Read a piece's replicate weights, and give each shard its positions and their values (replicates, rows)."""
    piece, routes = pair
    sent = [(positions, np.empty((len(schema), len(rows)))) for rows, positions in routes]
    for index, weights in enumerate(columns_in_turn(piece, schema, at_once)):
        column = to_floats(weights)
        for (rows, _), (_, values) in zip(routes, sent, strict=True):
            taken = column.take(rows, out=values[index], mode="clip")
            if len(taken) and not (taken.min() >= 0 and taken.max() < np.inf):
                bad = taken[~((taken >= 0) & (taken < np.inf))][0]
                raise DataError(
                    f"The replicate weight '{schema.field(index).name}' is missing, infinite or negative in some rows, "
                    f"such as {bad:g}."
                )
    return sent


def _assemble(received: list[tuple[Ints, Floats]]) -> Floats:
    """A shard's replicate weights (replicates, rows), from what the pieces sent."""
    positions = np.concatenate([places for places, _ in received]).view(np.uint64)
    columns = np.empty((len(received[0][1]), len(positions)))
    for index, column in enumerate(columns):
        column[:] = placed([values[index] for _, values in received], positions).view(np.float64)
    return columns
