"""Large matrices that are never formed: a block diagonal one, and its sum with one of low rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from nestmix.arrays import Array, Floats, Ints, Positions
from nestmix.kernels.loader import kernel


@dataclass(frozen=True)
class Blocks:
    """Runs of equal blocks down a diagonal: each of `runs` has their number and their order."""

    runs: tuple[tuple[int, int], ...]

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each run."""
        ends = np.cumsum([0, *(count * order for count, order in self.runs)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @property
    def size(self) -> int:
        return int(self.spans[-1].stop)

    @property
    def width(self) -> int:
        return max(order for _, order in self.runs)

    @cached_property
    def bounds(self) -> Array:
        """(size, 2): where each row's block starts, and its order."""
        orders = np.concatenate([np.full(count * order, order) for count, order in self.runs])
        within = np.concatenate([np.tile(np.arange(order), count) for count, order in self.runs])
        return np.stack([np.arange(self.size) - within, orders], axis=1).astype(np.uint32)

    def __getstate__(self) -> dict[str, object]:
        # What is cached is cheaper to work out again than to send.
        return {"runs": self.runs}

    def zeros(self) -> Floats:
        return np.zeros((self.size, self.width))

    def of(self, stacks: Sequence[Floats]) -> "BlockDiagonal":
        """The matrix with each run's blocks (count, order, order), or with one block for the whole run."""
        matrix = BlockDiagonal(self, self.zeros())
        for target, stack in zip(matrix.stacks, stacks, strict=True):
            target[:] = stack
        return matrix

    def identity(self) -> "BlockDiagonal":
        return self.of([np.eye(order) for _, order in self.runs])

    def of_product(self, left: Floats, right: Floats) -> "BlockDiagonal":
        """The diagonal blocks of left·right′."""
        rows = self.zeros()
        _diagonal_blocks_of_product(self.bounds, np.ascontiguousarray(left), np.ascontiguousarray(right), rows)
        return BlockDiagonal(self, rows)


@dataclass(frozen=True)
class BlockDiagonal:
    """`rows` (size, width) has each row's entries within its block, and then zeros."""

    blocks: Blocks
    rows: Floats

    @property
    def stacks(self) -> list[Floats]:
        """Views of each run's blocks: (count, order, order)."""
        runs = zip(self.blocks.spans, self.blocks.runs, strict=True)
        return [self.rows[span].reshape(count, order, self.blocks.width)[:, :, :order] for span, (count, order) in runs]

    def map_blocks(self, function: Callable[[Floats], Floats]) -> "BlockDiagonal":
        """The matrix whose blocks are the function of these. It is given each run's (count, order, order)."""
        return self.blocks.of([function(stack) for stack in self.stacks])

    @cached_property
    def transposed(self) -> "BlockDiagonal":
        return self.map_blocks(lambda stack: stack.transpose(0, 2, 1))

    def symmetric(self) -> "BlockDiagonal":
        return BlockDiagonal(self.blocks, (self.rows + self.transposed.rows) / 2)

    def trace(self) -> float:
        return float(sum(np.einsum("gaa->", stack) for stack in self.stacks))

    def times(self, vectors: Floats) -> Floats:
        """This matrix times `vectors` (size, m)."""
        if self.blocks.width == 1:
            return np.multiply(self.rows, vectors, order="C")
        out = np.zeros(vectors.shape)
        _block_times(self.blocks.bounds, self.rows, np.ascontiguousarray(vectors), out)
        return out

    def __matmul__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(self.blocks, self.times(other.rows))

    def __add__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(self.blocks, self.rows + other.rows)

    def __sub__(self, other: "BlockDiagonal") -> "BlockDiagonal":
        return BlockDiagonal(self.blocks, self.rows - other.rows)


@dataclass(frozen=True)
class LowRankSum:
    """The symmetric V·diag(`weights`)·V′, for `vectors` V (size, m), plus `diagonal` in the last rows and columns."""

    diagonal: BlockDiagonal
    vectors: Floats
    weights: Floats

    def __len__(self) -> int:
        return len(self.vectors)

    def __rmul__(self, factor: float) -> "LowRankSum":
        diagonal = BlockDiagonal(self.diagonal.blocks, factor * self.diagonal.rows)
        return LowRankSum(diagonal, self.vectors, factor * self.weights)

    def __getitem__(self, places: tuple[Ints, Ints]) -> Floats:
        """The entries at (rows, columns), which must lie within the diagonal blocks."""
        blocks, (rows, columns) = self.diagonal.blocks, places
        whole = self.diagonal + blocks.of_product(self.vectors * self.weights, self.vectors)
        return np.asarray(whole.rows[rows, columns - blocks.bounds[rows, 0]])

    def plus_square(self, root: Floats) -> "LowRankSum":
        """This matrix plus root·root′. The root's first rows may be for further columns, which come in front."""
        vectors = np.hstack([np.pad(self.vectors, ((len(root) - len(self), 0), (0, 0))), root])
        return LowRankSum(self.diagonal, vectors, np.pad(self.weights, (0, root.shape[1]), constant_values=1.0))

    def after(self, dense: Floats, values: Floats, index: Array, starts: Ints) -> tuple[Floats, Floats]:
        """B·S for this matrix S and each group's sparse B (r, size), at the columns where B has entries.

        B has `dense` (r, d, groups) in its first d columns, and `values` (r, cells) in the columns d + `index`.
        `starts` has each group's first cell. A group has all the columns of a diagonal block, or none. The results are
        shaped as `dense` and `values`.
        """
        to_dense, to_cells = np.zeros(dense.shape), np.zeros(values.shape)
        values = np.ascontiguousarray(values)
        cells = (values, index, starts.view(np.uint64))
        work = np.empty(len(self.weights))
        _low_rank_at_cells(np.ascontiguousarray(dense), *cells, self.vectors, self.weights, work, to_dense, to_cells)
        skipped = len(self) - dense.shape[1] - self.diagonal.blocks.size
        _blocks_at_cells(values, index, skipped, self.diagonal.blocks.bounds, self.diagonal.rows, to_cells)
        return to_dense, to_cells

    def at_cells(self, values: Floats, index: Array, starts: Ints) -> Floats:
        """B·S at each group's cells, as (r, cells): `after` for a B that has no dense columns."""
        return self.after(np.zeros((len(values), 0, len(starts) - 1)), values, index, starts)[1]


Symmetric = Floats | LowRankSum


@kernel
def _diagonal_blocks_of_product(bounds: Array, left: Floats, right: Floats, out: Floats) -> None:
    """out (size, width) gets the diagonal blocks of left·right′, for two matrices (size, m).

    `bounds` (size, 2) has where each row's block starts, and its order.
    """
    for row in range(len(out)):
        for place in range(bounds[row, 1]):
            right_row = np.uint64(bounds[row, 0] + place)
            total = 0.0
            for column in range(left.shape[1]):
                total += left[row, column] * right[right_row, column]
            out[row, place] = total


@kernel
def _block_times(bounds: Array, rows: Floats, vectors: Floats, out: Floats) -> None:
    """Add D·vectors to out (size, m), for the block diagonal D whose entries are `rows` (size, width).

    `bounds` (size, 2) has where each row's block starts, and its order.
    """
    for row in range(len(out)):
        for place in range(bounds[row, 1]):
            vector_row = np.uint64(bounds[row, 0] + place)
            entry = rows[row, place]
            for column in range(out.shape[1]):
                out[row, column] += entry * vectors[vector_row, column]


@kernel
def _low_rank_at_cells(
    dense: Floats,
    values: Floats,
    index: Array,
    starts: Positions,
    vectors: Floats,
    weights: Floats,
    work: Floats,
    to_dense: Floats,
    to_cells: Floats,
) -> None:
    """B·V·diag(weights)·V′ for each group's sparse B (r, size), at the columns where B has entries.

    V is `vectors` (size, m). B has `dense` (r, d, groups) in its first d columns, and `values` (r, cells) in the
    columns d + `index`; `starts` has each group's first cell. The results `to_dense` and `to_cells` have those two
    shapes. `work` (m) holds one row of B·V.
    """
    count = np.uint64(dense.shape[1])
    rank = len(work)
    for group in range(len(starts) - 1):
        for r in range(len(values)):
            for m in range(rank):
                work[m] = 0.0
            for column in range(count):
                value = dense[r, column, group]
                for m in range(rank):
                    work[m] += value * vectors[column, m]
            for cell in range(starts[group], starts[group + 1]):
                value = values[r, cell]
                row = count + index[cell]
                for m in range(rank):
                    work[m] += value * vectors[row, m]
            for m in range(rank):
                work[m] *= weights[m]
            for column in range(count):
                total = 0.0
                for m in range(rank):
                    total += work[m] * vectors[column, m]
                to_dense[r, column, group] = total
            for cell in range(starts[group], starts[group + 1]):
                total = 0.0
                row = count + index[cell]
                for m in range(rank):
                    total += work[m] * vectors[row, m]
                to_cells[r, cell] = total


@kernel
def _blocks_at_cells(values: Floats, index: Array, skipped: int, bounds: Array, rows: Floats, out: Floats) -> None:
    """Add B·D to out (r, cells), where the sparse B has `values` (r, cells) in the columns `index`.

    D is symmetric and block diagonal, and starts after `skipped` columns. `rows` (size, width) has its entries, and
    `bounds` (size, 2) where each row's block starts and its order. The cells of one block lie side by side.
    """
    for r in range(len(values)):
        for cell in range(len(index)):
            row = np.int64(index[cell]) - skipped
            if row >= 0:
                first = cell - row + np.int64(bounds[row, 0])
                for place in range(np.int64(bounds[row, 1])):
                    out[r, cell] += rows[row, place] * values[r, first + place]
