"""What the two compiled engines for small models share: one nested level, beside a dense block of crossed effects."""

from collections.abc import Sequence

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.fit_rows import FitRows
from nestmix.engines.model_rows import Model
from nestmix.model.random_part import consecutive

# Beyond these numbers of effects, BLAS and LAPACK are worth the plain engines' overhead.
_MOST_CROSSED = 400
_MOST_NESTED = 12


def is_small(fit_rows: FitRows, model: Model, dense_columns: int, by_fit: float, by_row: float) -> bool:
    """Whether the model has that shape, and it pays to treat this many columns as dense.

    That takes the product of each pair of them for each effect of each group, where the plain engines visit only the
    cells that a group has. Their overhead is worth `by_fit` such products for each fit, and `by_row` for each row.
    """
    rows, structure, random = fit_rows.rows, model.structure, model.parameters.random
    if rows.tree.depth != 1 or rows.x.coded.size or random.residual or structure.iterative:
        return False
    if rows.crossed.size > _MOST_CROSSED or len(rows.z) > _MOST_NESTED:
        return False
    if any(placement.joint for placement in structure.crossed):
        return False
    products = len(rows.z) * rows.tree.count(0) * dense_columns**2
    return products <= by_fit * (len(fit_rows.starts) - 1) + by_row * len(rows.y)


def group_spans(fit_rows: FitRows) -> Ints:
    """(fits, 2): each fit's first group, and the one after its last."""
    firsts = np.searchsorted(fit_rows.rows.tree.starts[0], fit_rows.starts)
    spans = np.column_stack([firsts[:-1], firsts[1:]])
    return np.repeat(spans, len(fit_rows), axis=0) if fit_rows.variation else spans


class BlockDiagonal:
    """Some blocks' small matrices down a diagonal, in this order, where a block may come several times."""

    def __init__(self, model: Model, blocks: Sequence[int]) -> None:
        self._sizes = [covariance.size for covariance in model.parameters.random.covariances]
        self._spans = list(zip(blocks, consecutive([self._sizes[block] for block in blocks]), strict=True))
        self.size = sum(self._sizes[block] for block in blocks)

    def of(self, factors: Sequence[Floats], count: int) -> Floats:
        """(count, size, size), from each block's (count, q, q)."""
        whole = np.zeros((count, self.size, self.size))
        for block, span in self._spans:
            whole[:, span, span] = factors[block]
        return whole

    def pull_back(self, by_whole: Floats) -> tuple[Floats, ...]:
        """Derivatives by the whole matrices, as derivatives by each block's."""
        by_block = tuple(np.zeros((len(by_whole), size, size)) for size in self._sizes)
        for block, span in self._spans:
            by_block[block][...] += by_whole[:, span, span]
        return by_block


def nested_blocks(model: Model) -> list[int]:
    """The block of each set of effects that a group has."""
    return [placement.block for placement in model.parameters.random.path for _ in range(placement.copies)]
