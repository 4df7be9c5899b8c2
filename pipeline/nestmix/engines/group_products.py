"""A few rows for each group of a level, over columns of which some are dense and the others sparse."""

from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.cells import LevelCells
from nestmix.kernels.low_rank import LowRankSum, Symmetric
from nestmix.kernels.stacks import premultiply, product, transposed
from nestmix.shards.tree import Tree


@dataclass(frozen=True)
class GroupProducts:
    """`dense` is (r, d, groups), and `sparse` is (r, cells) or None. Matrices over the columns have the sparse last."""

    dense: Floats
    sparse: Floats | None = None
    cells: LevelCells | None = None

    def __add__(self, other: "GroupProducts") -> "GroupProducts":
        both = None if self.sparse is None or other.sparse is None else self.sparse + other.sparse
        return GroupProducts(self.dense + other.dense, both, self.cells)

    def __sub__(self, other: "GroupProducts") -> "GroupProducts":
        both = None if self.sparse is None or other.sparse is None else self.sparse - other.sparse
        return GroupProducts(self.dense - other.dense, both, self.cells)

    def __getitem__(self, rows: slice) -> "GroupProducts":
        return GroupProducts(self.dense[rows], None if self.sparse is None else self.sparse[rows], self.cells)

    def without(self, count: int) -> "GroupProducts":
        """Without the first dense columns."""
        return replace(self, dense=self.dense[:, count:])

    def over(self, below: "GroupProducts") -> "GroupProducts":
        both = None if self.sparse is None or below.sparse is None else np.concatenate([self.sparse, below.sparse])
        return GroupProducts(np.concatenate([self.dense, below.dense]), both, self.cells)

    def mixed(self, matrix: Floats) -> "GroupProducts":
        """One matrix (i, r) times every group's rows."""
        return GroupProducts(
            premultiply(matrix, self.dense), None if self.sparse is None else matrix @ self.sparse, self.cells
        )

    def applied(self, stack: Floats) -> "GroupProducts":
        """Each group's matrix (i, r, groups) times its rows."""
        sparse = None if self.sparse is None or self.cells is None else self.cells.apply(stack, self.sparse)
        return GroupProducts(product(stack, self.dense), sparse, self.cells)

    def scaled(self, weights: Floats | None) -> "GroupProducts":
        if weights is None:
            return self
        sparse = None if self.sparse is None or self.cells is None else self.sparse * self.cells.spread(weights)
        return GroupProducts(self.dense * weights, sparse, self.cells)

    def dots(self, other: "GroupProducts") -> Floats:
        """Each group's self·other′: (r, r′, groups)."""
        dots = product(self.dense, transposed(other.dense))
        if self.cells and self.sparse is not None and other.sparse is not None:
            dots += self.cells.dots(self.sparse, other.sparse)
        return dots

    def times(self, symmetric: Symmetric) -> "GroupProducts":
        """Each group's rows times one matrix over the columns, as far as the group has cells."""
        if isinstance(symmetric, LowRankSum):
            assert self.cells and self.sparse is not None
            return GroupProducts(
                *symmetric.after(self.dense, self.sparse, self.cells.index, self.cells.starts), self.cells
            )
        count = self.dense.shape[1]
        dense = transposed(premultiply(symmetric[:count, :count], transposed(self.dense)))
        if self.cells is None or self.sparse is None:
            return GroupProducts(dense)
        to_cells, to_dense = self.cells.times_across(self.sparse, self.dense, symmetric[count:, :count])
        return GroupProducts(dense + to_dense, to_cells + self.cells.times(self.sparse, symmetric), self.cells)

    def add_sparse_gram(self, left: Floats, lower: Floats) -> None:
        """Add Σ left′·self over the groups to the sparse columns' rows of a lower triangle. `left` is (r, cells)."""
        assert self.cells and self.sparse is not None
        self.cells.add_with_dense(left, self.dense, lower)
        self.cells.add_products(left, self.sparse, lower)

    def flat(self) -> Floats:
        return np.concatenate([part.ravel() for part in (self.dense, self.sparse) if part is not None])

    def to_parent(self, tree: Tree, level: int, parent: LevelCells | None) -> "GroupProducts":
        """The sum over each parent's children."""
        dense = np.add.reduceat(self.dense, tree.children[level - 1][:-1], axis=-1)
        if self.cells is None or self.sparse is None or parent is None:
            return GroupProducts(dense)
        return GroupProducts(dense, self.cells.to_parent(self.sparse, parent), parent)

    def to_children(self, tree: Tree, level: int, children: LevelCells | None) -> "GroupProducts":
        """Each group's rows for each of its children, at the child's own cells."""
        dense = tree.to_children(self.dense, level)
        if children is None or self.sparse is None:
            return GroupProducts(dense)
        return GroupProducts(dense, self.sparse[:, children.in_parent], children)


def mirrored(lower: Floats) -> Floats:
    """Copy the lower triangle over the upper, in place and in strips that stay in the cache. Leading axes stay."""
    for start in range(0, lower.shape[-1], 128):
        strip = slice(start, start + 128)
        corner = lower[..., strip, strip]
        corner[:] = np.where(np.tri(corner.shape[-1], dtype=bool), corner, corner.mT)
        lower[..., strip, start + 128 :] = lower[..., start + 128 :, strip].mT
    return lower
