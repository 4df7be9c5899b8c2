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
    """The Hessian's block F between nested and crossed effects, in coordinates where the nested block is I.

    F = M′Λ′·`coupling`, where MM′ is the nested block's inverse, and `coupling` is Z′D·(crossed Z) for row weights D.
    """

    def __init__(self, cells: Cells, coupling: Floats, curvature: Curvature) -> None:
        """Compute F = M′Λ′·coupling, the cross-curvature of nested and crossed effects, where MM′ is the inverse nested
        `curvature`.

        `coupling` (nested effects, innermost cells) is Z′D·(crossed Z), with D = −w·f″. A cell is a group and a crossed
        effect that share a row. `by_leaf` has each innermost group's part of F, and `parts` has those summed to each
        level's own cells.
        """
        self.leaves = cells.levels[-1]
        self.coupling = coupling
        self.hierarchy = curvature.hierarchy
        self.root = curvature.path_roots()[-1]
        self.spans = consecutive(curvature.hierarchy.sizes)
        self.by_leaf = self.leaves.apply(transposed(premultiply(self.hierarchy.factor, self.root)), coupling)
        # For each level: its cells, its rows of F, and the cell that each leaf's cell has there.
        self.parts = [(self.leaves, self.by_leaf[self.spans[-1]], np.arange(0))]
        places = None
        for level in reversed(range(len(self.spans) - 1)):
            level_cells, in_parent = cells.levels[level], cells.levels[level + 1].in_parent
            assert in_parent is not None
            places = in_parent if places is None else in_parent[places]
            of_leaves = self.by_leaf[self.spans[level]]
            copies = self._copies_within(level)
            if copies is not None:
                of_leaves = of_leaves * self.leaves.spread(copies)
            sums = [sum_by(places, row, level_cells.count) for row in of_leaves]
            self.parts.insert(0, (level_cells, np.array(sums).reshape(-1, level_cells.count), places))

    def _copies_within(self, level: int) -> Floats | None:
        """Return how many copies of each innermost group one group of this level has: the product of the weights in
        between.

        It is None without such weights, which only split levels bring.
        """
        inner = self.hierarchy.weights.conditional[level + 1 :]
        return LevelWeights((None,) * (level + 1) + inner).of_groups(self.hierarchy.tree)[-1]

    def subtract_from(self, lower: Floats) -> None:
        """Subtract F′F, with each group counted by its weight, from the lower triangle `lower` (Q, Q) of the crossed
        curvature.

        F is the whitened coupling of nested and crossed effects, so this eliminates the nested ones and leaves the
        Schur complement.
        """
        group_weights = self.hierarchy.weights.of_groups(self.hierarchy.tree)
        for (cells, values, _), copies in zip(self.parts, group_weights, strict=True):
            cells.add_products(-values if copies is None else -values * cells.spread(copies), values, lower)

    def covariances(self, crossed: Symmetric) -> tuple[Floats, Floats]:
        """Return the nested effects' posterior covariances, given that of the crossed effects, K = `crossed` (Q, Q).

        With MM′ the inverse nested curvature and F the whitened coupling, the first result is M(I + FKF′)M′ (effects,
        effects, innermost groups), over a group's standardized effects and its ancestors'. The second is MFK
        (effects, cells): minus their covariance with each cell's crossed effect.
        """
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
                copies = self._copies_within(depth)
                if copies is not None:
                    inner[:, span] *= copies
                inner[:, span] = np.repeat(np.add.reduceat(inner[:, span], first[:-1], axis=2), np.diff(first), axis=2)
            inner[span, : span.start] = transposed(inner[: span.start, span])
        spread = product(self.root, product(plus_identity(symmetric(inner)), transposed(self.root)))
        return spread, self.leaves.apply(self.root, times)
