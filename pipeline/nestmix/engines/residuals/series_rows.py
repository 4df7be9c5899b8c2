"""A chunk's rows in the order of time. Whitening depends on the parameters, so the rows are kept and read anew."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.cells import Cells
from nestmix.engines.linear.reduction import (
    Reduced,
    SparseProducts,
    Totals,
    chunk_rows,
    reduce_columns,
    totals_by_group,
)
from nestmix.engines.model_rows import Model, Models, Rows, rows_of
from nestmix.engines.residuals import kernels
from nestmix.engines.residuals.blocks import MATRIX_VALUES, Blocks, blocks_of
from nestmix.engines.residuals.occasions import Occasions
from nestmix.engines.residuals.patterns import Patterns, solved, whitened
from nestmix.kernels.long_rows import cross_products
from nestmix.kernels.sparse_rows import SparseRows
from nestmix.model.random_part import consecutive
from nestmix.model.residuals.part import ResidualPart
from nestmix.shards.sharding import Shard
from nestmix.shards.tree import Tree
from nestmix.shards.weights import LevelWeights

# Rows pass through several arrays in turn, which at this length stay in the cache.
_CHUNK_ROWS = 60_000


@dataclass(frozen=True)
class Series:
    """`order` gives the row of the chunk at each place. It moves rows within their series, so the tree holds."""

    order: Ints
    blocks: tuple[Blocks, ...]

    @classmethod
    def of(cls, chunk: Shard, model: Model) -> "Series":
        occasions = occasions_of(chunk, model)
        return cls(occasions.order, blocks_of(occasions, residual_part(model)))

    def restored(self, values: Floats) -> Floats:
        """Values by place, in the order of the chunk's rows."""
        out = np.empty(values.shape)
        out[..., self.order] = values
        return out


def residual_part(model: Model) -> ResidualPart:
    assert model.parameters.random.residual
    return model.parameters.random.residual


def occasions_of(chunk: Shard, model: Model) -> Occasions:
    assert model.spec.residuals
    part = residual_part(model)
    return Occasions.of(chunk.table, chunk.tree.starts[-1], model.spec.residuals, part.times, part.by)


def series_chunks(
    shard: Shard, models: Models, size: int = _CHUNK_ROWS, apart: bool = False
) -> Iterator[tuple[Shard, Rows, Series]]:
    """Chunks with very many patterns are cut further. With `apart`, each block will need a matrix of its own."""
    model = models.first
    for chunk in shard.chunks(min(size, chunk_rows(model))):
        series, processes = Series.of(chunk, model), residual_part(model).processes
        load = sum(own.entries * processes[own.value].count for own in series.blocks)
        load += sum(int(own.table[:, 1] @ own.table[:, 1]) for own in series.blocks) if apart else 0
        if load > MATRIX_VALUES and chunk.tree.count(0) > 1 and size > 1:
            yield from series_chunks(
                chunk, models, min(size, chunk.table.num_rows) * MATRIX_VALUES // (2 * load), apart
            )
        else:
            yield chunk, rows_of(chunk, models), series


@dataclass(frozen=True)
class SeriesRows:
    """`columns` (columns, places) is [Z, dense X, y], with the innermost level's Z first; U is that without Z, and then
    the `sparse` columns. Precision weights have scaled the rows, and `counts` has the places' unconditional weights.
    """

    tree: Tree
    blocks: tuple[Blocks, ...]
    sizes: tuple[int, ...]
    columns: Floats
    sparse: SparseRows
    cells: Cells | None
    weights: LevelWeights
    counts: Floats
    totals: Totals

    @property
    def effects(self) -> int:
        return sum(self.sizes)

    @property
    def width(self) -> int:
        """The number of U's columns."""
        return len(self.columns) - self.effects + self.sparse.size

    def add_gram(self, blocks: Blocks, matrices: Floats, columns: Floats, lower: Floats) -> Floats:
        """Add U′·G·U to a lower triangle, for the block diagonal G of `matrices`. Returns G·`columns`."""
        kernels.multiply(blocks.table, matrices, columns, moved := np.zeros(columns.shape))
        dense = moved[self.effects :]
        weighted = dense if self.unweighted else dense * self.counts
        lower[: len(dense), : len(dense)] += weighted @ columns[self.effects :].T
        if self.sparse.size:
            lower[len(dense) :, : len(dense)] += self.sparse.sums(weighted).T
            self._add_sparse_gram(blocks, matrices, lower)
        return moved

    @property
    def unweighted(self) -> bool:
        return all(own is None for own in self.weights.conditional)

    def within(self, values: Floats) -> Floats:
        """Times the rows' weights within their innermost groups."""
        return values if self.weights.rows is None else values * self.weights.rows

    def reduced(self, patterns: list[Patterns]) -> Reduced:
        """What the linear engine takes: the whitened rows, and the sparse columns' products through R⁻¹."""
        kept, left = reduce_columns(whitened(patterns, self.columns), self.tree, self.weights, self.sizes)
        top, products = self.weights.conditional[0], None
        if self.cells:
            through, lower = solved(patterns, self.columns), np.zeros((self.sparse.size,) * 2)
            for own in patterns:
                self._add_sparse_gram(own.blocks, own.precision, lower)
            coupling = self.cells.sums(self.sparse, self.within(through[: self.effects]))
            with_dense, (rows, columns) = self.sparse.sums(through[self.effects :] * self.counts).T, np.nonzero(lower)
            products = SparseProducts(self.cells.levels, coupling, with_dense, rows, columns, lower[rows, columns])
        gram = cross_products(left, None if top is None else self.tree.to_rows(top, 0))
        return Reduced(self.tree, kept, self.weights.replaced(self.tree.depth, None), gram, self.totals, products)

    def _add_sparse_gram(self, blocks: Blocks, matrices: Floats, lower: Floats) -> None:
        sparse = self.sparse
        kernels.add_sparse_gram(
            blocks.table, self.counts, sparse.index, sparse.values, matrices, len(lower) - sparse.size, lower
        )


def series_rows(versions: Sequence[Rows], series: Series, model: Model) -> list[SeriesRows]:
    """Versions share all that they can."""
    first, order, sizes = versions[0], series.order, model.parameters.random.sizes
    tree, coded = first.tree, first.x.coded
    precise = model.spec.weight_kind == "precision" and first.weights.rows is not None
    roots = np.sqrt(first.weights.at(tree.depth, tree))[order] if precise else 1.0
    sparse = SparseRows(coded.index.take(order, axis=1), coded.values.take(order, axis=1) * roots, coded.size)
    cells, found = Cells.of(tree, sparse) if sparse.size and sum(sizes) else None, []
    by_response: dict[int, Floats] = {}
    for rows in versions:
        if id(rows.y) not in by_response:
            z = [rows.z[span] for span in reversed(consecutive(sizes))]
            columns = np.concatenate([*z, rows.x.dense, rows.y[None]]).take(order, axis=1)
            by_response[id(rows.y)] = columns * roots if precise else columns
        own = rows.weights.rows
        weights = rows.weights.replaced(tree.depth, None if precise or own is None else own[order])
        totals = Totals(*(totals_by_group(rows, model) @ rows.weights.at(0, tree)))
        found.append(
            SeriesRows(
                tree, series.blocks, sizes, by_response[id(rows.y)], sparse, cells, weights, weights.total(tree), totals
            )
        )
    return found


def without_top_weights(rows: SeriesRows) -> SeriesRows:
    weights = rows.weights.replaced(0, None)
    return replace(rows, weights=weights, counts=weights.total(rows.tree))
