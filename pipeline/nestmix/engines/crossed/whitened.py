"""How the nested effects of a generalized model couple with the crossed ones, over their cells."""

import numpy as np

from nestmix.arrays import Floats, sum_by
from nestmix.engines.cells import Cells
from nestmix.engines.curvature import Curvature
from nestmix.kernels.low_rank import Symmetric
from nestmix.kernels.stacks import plus_identity, premultiply, product, symmetric, transposed
from nestmix.model.random_part import consecutive
from nestmix.shards.weights import LevelWeights


class Whitened:
    """F = M′Λ′·Z′D(the crossed Z), in coordinates where the nested curvature is I. `coupling` is its last part."""

    def __init__(self, cells: Cells, coupling: Floats, curvature: Curvature) -> None:
        self.leaves, self.coupling, self.hierarchy = cells.levels[-1], coupling, curvature.hierarchy
        self.root, self.spans = curvature.path_roots()[-1], consecutive(curvature.hierarchy.sizes)
        self.by_leaf = self.leaves.apply(transposed(premultiply(self.hierarchy.factor, self.root)), coupling)
        # For each level: its cells, its rows of F, and the cell that each leaf's cell has there.
        self.parts, places = [(self.leaves, self.by_leaf[self.spans[-1]], np.arange(0))], None
        for level in reversed(range(len(self.spans) - 1)):
            own, in_parent = cells.levels[level], cells.levels[level + 1].in_parent
            assert in_parent is not None
            places = in_parent if places is None else in_parent[places]
            of_leaves = self.by_leaf[self.spans[level]]
            if (copies := self._copies_within(level)) is not None:
                of_leaves = of_leaves * self.leaves.spread(copies)
            sums = [sum_by(places, row, own.count) for row in of_leaves]
            self.parts.insert(0, (own, np.array(sums).reshape(-1, own.count), places))

    def _copies_within(self, level: int) -> Floats | None:
        """How many copies of each leaf a group of this level has. Only split levels come with groups' weights."""
        inner = self.hierarchy.weights.conditional[level + 1 :]
        return LevelWeights((None,) * (level + 1) + inner).of_groups(self.hierarchy.tree)[-1]

    def subtract_from(self, lower: Floats) -> None:
        """Take F′F off the lower triangle of the dense block."""
        for (cells, values, _), copies in zip(
            self.parts, self.hierarchy.weights.of_groups(self.hierarchy.tree), strict=True
        ):
            cells.add_products(-values if copies is None else -values * cells.spread(copies), values, lower)

    def covariances(self, crossed: Symmetric) -> tuple[Floats, Floats]:
        """Given the crossed effects' covariance K: that of each leaf's standardized path, M(I + FKF′)M′, and minus
        the path's covariance with the crossed effect of each cell, MFK (Q, cells)."""
        products = [
            cells.times(values, crossed)[:, places if len(places) else slice(None)]
            for cells, values, places in self.parts
        ]
        times = np.concatenate(products)
        # Entry (a, b) of FKF′ sums over the cells of the inner of the two effects' groups.
        inner = self.leaves.dots(times, self.by_leaf)
        tree = self.hierarchy.tree
        for depth, span in enumerate(self.spans):
            if depth + 1 < tree.depth:
                first = np.searchsorted(tree.starts[-1], tree.starts[depth])
                if (copies := self._copies_within(depth)) is not None:
                    inner[:, span] *= copies
                inner[:, span] = np.repeat(np.add.reduceat(inner[:, span], first[:-1], axis=2), np.diff(first), axis=2)
            inner[span, : span.start] = transposed(inner[: span.start, span])
        spread = product(self.root, product(plus_identity(symmetric(inner)), transposed(self.root)))
        return spread, self.leaves.apply(self.root, times)
