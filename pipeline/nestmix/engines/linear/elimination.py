"""Eliminates each level's effects from the inside out, which gives U′V⁻¹U and log|V|.

V = I + ZΛΛ′Z′ holds the nested effects. U has the dense columns [X y], which go through QR factors, and then the sparse
ones, which go through cross products over their cells.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.cells import LevelCells
from nestmix.engines.fit_runs import FitRuns
from nestmix.engines.group_products import GroupProducts
from nestmix.engines.linear.reduction import Reduced
from nestmix.kernels.householder import absorb
from nestmix.kernels.long_rows import cross_products
from nestmix.kernels.stacks import inverse_root, plus_identity, premultiply, product, transposed
from nestmix.model.covariance_space import LevelCovariance
from nestmix.shards.weights import LevelWeights


@dataclass(frozen=True)
class Eliminated:
    """The groups of one level, where V holds their own effects and those within, but not their ancestors'.

    `information` is A = Z′V⁻¹Z. `scores` is Y = Z′V⁻¹[the ancestors' Z, U], with the ancestors innermost first.
    Their posterior means are taken out of the dense columns of U, so that no digits cancel under a large variance.
    `rows` are the kept rows (q, columns, groups), and `coupling` is Z′V⁻¹(sparse columns) before the own effects go.
    `weights` are unconditional. `sparse_regression` is K·`coupling`, the sparse columns' part of `regression`.
    """

    covariance: LevelCovariance
    information: Floats
    scores: GroupProducts
    above: int
    rows: Floats
    coupling: Floats | None
    log_det: Floats
    weights: Floats | None
    fits: FitRuns | None = None
    sparse_regression: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.information)

    @property
    def cells(self) -> LevelCells | None:
        return self.scores.cells

    @cached_property
    def conditional_root(self) -> Floats:
        loaded = premultiply(self.covariance.factor.T, transposed(self.rows[:, : self.size]))
        return premultiply(self.covariance.factor, inverse_root(plus_identity(product(loaded, transposed(loaded))))[0])

    @cached_property
    def conditional(self) -> Floats:
        """K = Λ(I + Λ′R′RΛ)⁻¹Λ′, the effects' covariance given their ancestors'."""
        return product(self.conditional_root, transposed(self.conditional_root))

    @cached_property
    def regression(self) -> GroupProducts:
        """S = ΣY: the effects move by −S times the other columns' coefficients. Those of the dense U are taken out."""
        dense = premultiply(self.covariance.sigma, self.scores.dense)
        dense[:, self.above :] = 0.0
        return GroupProducts(dense, self.sparse_regression, self.cells)

    def total(self, values: Floats) -> Floats:
        """The weighted sum over the groups, on the last axis."""
        if self.fits:
            return self.fits.total(values if self.weights is None else values * self.weights)
        return np.asarray(values.sum(axis=-1) if self.weights is None else values @ self.weights)


def eliminate(chunk: Reduced, covariances: Sequence[LevelCovariance], lower: Floats | None = None) -> list[Eliminated]:
    """The levels, outermost first. U′V⁻¹U is added to the triangle `lower`, if there is one."""
    tree, conditional = chunk.tree, chunk.weights.conditional
    cumulative = LevelWeights(conditional[:-1]).cumulative(tree)
    passed: dict[int, list[Floats]] = {}
    levels: list[Eliminated] = []
    coupling = chunk.sparse.coupling if chunk.sparse else None
    for level in reversed(range(tree.depth)):
        rows, covariance = chunk.kept[level].copy() if passed else chunk.kept[level], covariances[level]
        size, above = len(rows), rows.shape[1] - len(rows) - len(chunk.gram)
        for inner, blocks in passed.items():
            starts = np.searchsorted(tree.starts[inner], tree.starts[level]).view(np.uint64)
            for block in blocks:
                absorb(rows, block, starts)
            passed[inner] = [block[size:] for block in blocks]
        # The kept rows R have the covariance I + RΣR′.
        loaded = premultiply(covariance.factor.T, transposed(rows[:, :size]))
        root, log_det = inverse_root(plus_identity(product(transposed(loaded), loaded)))
        whitened = product(transposed(root), rows)
        products = product(transposed(whitened[:, :size]), whitened)
        passed[level] = list(whitened[:, size:].copy() if level else whitened[:, size:])
        if level and (weights := conditional[level]) is not None:
            for inner, blocks in passed.items():
                copies = np.diff(np.searchsorted(tree.starts[inner], tree.starts[level]))
                for block in blocks:
                    block *= np.repeat(np.sqrt(weights), copies)
        own = None if coupling is None else coupling[:size]
        scores = GroupProducts(products[:, size:])
        levels.insert(
            0,
            Eliminated(
                covariance, products[:, :size], scores, above, rows, own, log_det, cumulative[level], chunk.fits
            ),
        )
        if coupling is not None:
            levels[0], coupling = _with_sparse(chunk, level, levels[0], coupling, lower)
    if lower is not None:
        _add_unexplained(chunk, passed, lower)
    _take_out_ancestors(chunk, levels)
    return levels


def _with_sparse(
    chunk: Reduced, level: int, own: Eliminated, coupling: Floats, lower: Floats | None
) -> tuple[Eliminated, Floats]:
    """With C = Z′V⁻¹(sparse columns) so far: Y = (I − AΣ)C, U′V⁻¹U falls by C′ΣY, and the ancestors' C by Y′ΣC.

    A large Σ would magnify the rounding of the sparse Y, so their ΣY is taken as KC.
    """
    assert chunk.sparse
    cells, sparse = chunk.sparse.cells[level], coupling[: own.size]
    spread = own.covariance.sigma @ sparse
    scores = GroupProducts(own.scores.dense, cells.apply(_shrinkage(own), sparse), cells)
    regression = cells.apply(own.conditional, sparse)
    if lower is not None:
        weighted = -sparse if own.weights is None else -sparse * cells.spread(own.weights)
        of_dense = premultiply(own.covariance.sigma, own.scores.dense[:, own.above :])
        GroupProducts(of_dense, regression, cells).add_sparse_gram(weighted, lower)
    left = coupling[own.size :] - cells.apply(transposed(scores.dense[:, : own.above]), spread)
    if level:
        weights = chunk.weights.conditional[level]
        left = cells.to_parent(left if weights is None else left * cells.spread(weights), chunk.sparse.cells[level - 1])
    return replace(own, scores=scores, sparse_regression=regression), left


def _shrinkage(own: Eliminated) -> Floats:
    """I − AΣ, which is the inverse of I + R′RΣ.

    Under a large variance it is a small difference. One Newton step on the inverse restores the digits that cancel.
    """
    sigma, triangle = own.covariance.sigma, own.rows[:, : own.size]
    rough = plus_identity(-transposed(premultiply(sigma, own.information)))
    nearly_identity = rough + product(product(transposed(triangle), triangle), premultiply(sigma, rough))
    return np.asarray(rough + product(rough, plus_identity(-nearly_identity)))


def _add_unexplained(chunk: Reduced, passed: dict[int, list[Floats]], lower: Floats) -> None:
    """The rows that no group kept, and those that left the top. The latter lack only the outermost weight."""
    count, top = len(chunk.gram), chunk.weights.conditional[0]
    lower[:count, :count] += chunk.gram
    for level in range(chunk.tree.depth):
        top = chunk.tree.to_children(top, level - 1) if level and top is not None else top
        for block in passed[level]:
            lower[:count, :count] += (chunk.fits.squares if chunk.fits else cross_products)(block, top)
    if chunk.sparse:
        chunk.sparse.add_own_products(lower)


def _take_out_ancestors(chunk: Reduced, levels: list[Eliminated]) -> None:
    """From the outermost level in: Y ← Y − (Y of the ancestors' Z)·(their means), and the level's own means are ΣY."""
    means = np.zeros((0, len(chunk.gram), chunk.tree.count(0)))
    for level, own in enumerate(levels):
        scores = own.scores.dense[:, own.above :]
        if own.above:
            scores -= product(own.scores.dense[:, : own.above], means)
        if level + 1 < len(levels):
            means = chunk.tree.to_children(np.concatenate([premultiply(own.covariance.sigma, scores), means]), level)
