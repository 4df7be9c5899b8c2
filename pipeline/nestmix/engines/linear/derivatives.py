"""First and second derivatives of log|V| and of M = U′V⁻¹U along the covariances' directions E.

Second derivatives of M are only ever needed as tr(W·∂²M), for a matrix W over the columns of U that the caller knows
after a first pass. Ω extends W to a group's ancestors: it is the posterior second moment of their effects.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.group_products import GroupProducts
from nestmix.engines.linear.elimination import Eliminated
from nestmix.engines.linear.reduction import Reduced
from nestmix.kernels.long_rows import cross_products
from nestmix.kernels.low_rank import Symmetric
from nestmix.kernels.stacks import plus_identity, premultiply, product, transposed

_VALUES_AT_ONCE = 2**22
# Up to these sizes, all products of entries are summed over the groups first, and the directions applied afterwards.
_FEW_EFFECTS, _FEW_SCORES = 24, 200


@dataclass(frozen=True)
class Moments:
    """Ω for the groups of a level: the rows of their `ancestors`, and W for the rest."""

    ancestors: GroupProducts | None
    shared: Symmetric

    def after(self, rows: GroupProducts) -> GroupProducts:
        """rows·Ω"""
        if self.ancestors is None:
            return rows.times(self.shared)
        above = len(self.ancestors.dense)
        own = rows.without(above)
        through = own.times(self.shared)
        whole = replace(through, dense=np.concatenate([own.dots(self.ancestors.without(above)), through.dense], axis=1))
        return whole + self.ancestors.applied(rows.dense[:, :above])


def moments_by_level(chunk: Reduced, levels: Sequence[Eliminated], shared: Symmetric) -> Iterator[Moments]:
    """From the outermost level in: the effects have the moments −SΩ with the other columns, and K + SΩS′."""
    moments = Moments(None, shared)
    for level, own in enumerate(levels):
        yield moments
        if level + 1 < len(levels):
            rows = moments_within(own, moments)
            moments = Moments(rows.to_children(chunk.tree, level, levels[level + 1].cells), shared)


def moments_within(own: Eliminated, moments: Moments) -> GroupProducts:
    """The rows of Ω for a level's own effects and its ancestors', over the columns [own Z, ancestors' Z, U]."""
    leaning = moments.after(own.regression)
    between = leaning.mixed(-np.eye(own.size))
    rows = replace(between, dense=np.concatenate([own.conditional + leaning.dots(own.regression), between.dense], 1))
    if (above := moments.ancestors) is None:
        return rows
    with_own = transposed(between.dense[:, : own.above])
    return rows.over(replace(above, dense=np.concatenate([with_own, above.dense], axis=1)))


def residual_scores(chunk: Reduced, levels: Sequence[Eliminated], residual: Floats) -> Iterator[Floats]:
    """s = Z′V⁻¹r (q, groups) of each level, for r = U·`residual`. The predicted effects are Σs."""
    count, ancestors = len(chunk.gram), np.zeros((0, chunk.tree.count(0)))
    for level, own in enumerate(levels):
        scores, of_sparse = residual[:count] @ own.scores.dense[:, own.above :], np.zeros(own.information.shape[1:])
        if own.cells and own.scores.sparse is not None:
            of_sparse = own.cells.dots(own.scores.sparse, residual[count:][own.cells.index][None])[:, 0]
            of_sparse -= product(own.scores.dense[:, : own.above], ancestors[:, None])[:, 0]
            if level + 1 < len(levels):
                ancestors = chunk.tree.to_children(np.concatenate([own.covariance.sigma @ of_sparse, ancestors]), level)
        yield scores + of_sparse


def expected_squares(own: Eliminated, moments: Moments) -> Floats:
    """A − YΩY′ (q, q, groups), whose product with a direction E is the derivative of log|V| + tr(W·M)."""
    squares: Floats = own.information - moments.after(own.scores).dots(own.scores)
    return squares


def along(own: Eliminated, matrix: Floats) -> Floats:
    """tr(E·matrix) for each of the level's directions."""
    return np.tensordot(own.covariance.directions, matrix, 2)


@dataclass(frozen=True)
class Derivatives:
    """By direction: `gram` has lower triangles of ∂M, and `second` is ∂²(log|V| + tr(W·M)).

    A residual structure is not linear in its parameters, and `bend` is what its own curvature adds to `second`.
    """

    log_det: Floats
    gram: Floats
    second: Floats
    bend: Floats | None = None

    @classmethod
    def zeros(cls, directions: int, columns: int, *fits: int) -> "Derivatives":
        return cls(*(np.zeros((directions, *shape, *fits)) for shape in ((), (columns, columns), (directions,))))

    @classmethod
    def of_fits(cls, fits: int, directions: int, columns: int) -> "Derivatives":
        """Zeros, with the fits first."""
        return cls(*(np.zeros((fits, directions, *shape)) for shape in ((), (columns, columns), (directions,))))

    def __getitem__(self, fit: int | slice | None) -> "Derivatives":
        """Of those that have the fits first, one fit's, as views. None adds that axis."""
        return Derivatives(
            self.log_det[fit], self.gram[fit], self.second[fit], None if self.bend is None else self.bend[fit]
        )


def add_derivatives(
    chunk: Reduced,
    levels: Sequence[Eliminated],
    shared: Floats | None,
    out: Derivatives,
    of_rows: dict[int, GroupProducts] | None = None,
) -> None:
    """From the inside out, carrying ∂Γ, the derivatives of a group's products Z′V⁻¹[Z U] by the levels within it.

    Without W, which is `shared`, the second derivatives are left alone. `of_rows` is the innermost groups' ∂Γ by
    the directions of a residual structure.
    """
    moments = [] if shared is None else list(moments_by_level(chunk, levels, shared))
    carried = of_rows or {}
    for level, own in reversed(list(enumerate(levels))):
        passed = _own_derivatives(own, out)
        inner = {place: _Inner.of(own, change) for place, change in carried.items()}
        for place, change in inner.items():
            change.add_to(own, place, out)
            if level:
                passed[place] = change.passed_up(own)
        if moments:
            _add_second(own, inner, moments[level], out.second)
        if level:
            weights, parent = chunk.weights.conditional[level], levels[level - 1].cells
            carried = {
                place: rows.scaled(weights).to_parent(chunk.tree, level, parent) for place, rows in passed.items()
            }


def _own_derivatives(own: Eliminated, out: Derivatives) -> dict[int, GroupProducts]:
    """∂ log|V| = tr(E·A), and the products of the other columns change by −Y′EY; the ancestors' rows are returned."""
    places, directions, shared = own.covariance.places, own.covariance.directions, own.scores.without(own.above)
    out.log_det[places] += along(own, own.total(own.information))
    count = shared.dense.shape[1]
    out.gram[places, :count, :count] -= _weighted_squares(own, shared.dense)
    passed = {}
    for place, direction in zip(places.tolist(), directions, strict=True) if own.above or own.cells else ():
        used = np.flatnonzero(direction.any(axis=1))
        moved = own.scores.mixed(-direction[used])
        if own.scores.sparse is not None:
            moved.without(own.above).scaled(own.weights).add_sparse_gram(own.scores.sparse[used], out.gram[place])
        passed[place] = moved.applied(transposed(own.scores.dense[used, : own.above]))
    return passed


@dataclass(frozen=True)
class _Inner:
    """∂Γ by one inner direction: its block `own` for the level's effects, N = ∂Γ·[−S; I], and the ancestors' rows."""

    own: Floats
    net: GroupProducts
    ancestors: GroupProducts

    @classmethod
    def of(cls, level: Eliminated, change: GroupProducts) -> "_Inner":
        size = level.size
        net = change.without(size) - level.regression.applied(change.dense[:, :size])
        return cls(change.dense[:size, :size], net[:size], net[size:])

    def passed_up(self, level: Eliminated) -> GroupProducts:
        """The ancestors' rows of [−S; I]′·∂Γ·[−S; I]."""
        return self.ancestors - self.net.applied(transposed(level.regression.dense[:, : level.above]))

    def add_to(self, level: Eliminated, place: int, out: Derivatives) -> None:
        """∂ log|V| gains tr(K·∂Γ), and ∂M loses S′H + H′S with H = N + ½ ∂Γ·S."""
        out.log_det[place] += level.total((level.conditional * self.own).sum(axis=(0, 1)))
        if level.cells:
            slopes = level.regression.without(level.above)
            half = self.net.without(level.above) + slopes.applied(self.own / 2)
            left = slopes.over(half).sparse
            assert left is not None
            half.over(slopes).scaled(level.weights).add_sparse_gram(-left, out.gram[place])


def _add_second(level: Eliminated, inner: dict[int, _Inner], moments: Moments, second: Floats) -> None:
    """For the level's own directions E and F, and inner ones k and l, with J = I − ΣA:

    E, F:  tr(E·A·F·(2YΩY′ − A))
    E, k:  tr(E·J′·(∂Γ_k·J − 2 N_k·Ω·Y′))
    k, l:  −tr(K·∂Γ_k·K·∂Γ_l) − 2 tr(K·N_k·Ω·N_l′)
    """
    own, others = level.covariance.places, list(inner)
    weighted = moments.after(level.scores)
    middle = 2 * weighted.dots(level.scores) - level.information
    second[np.ix_(own, own)] += _double_traces(level, middle)
    if not inner:
        return
    keep = plus_identity(-premultiply(level.covariance.sigma, level.information))
    for place, change in inner.items():
        mixed = product(transposed(keep), product(change.own, keep) - 2 * change.net.dots(weighted))
        second[own, place] += (between := along(level, level.total(mixed)))
        second[place, own] += between
    solved = [product(level.conditional, change.own) for change in inner.values()]
    left, right = [GroupProducts(own) for own in solved], [GroupProducts(transposed(own)) for own in solved]
    block = -_inner_products(level, left, right)
    left = [change.net.applied(level.conditional) for change in inner.values()]
    block -= 2 * _inner_products(level, left, [moments.after(change.net) for change in inner.values()])
    second[np.ix_(others, others)] += block


def _inner_products(level: Eliminated, left: list[GroupProducts], right: list[GroupProducts]) -> Floats:
    """Σ tr(L·R′) over the groups, for every pair of an L and an R."""
    if level.fits:
        by_group = [[np.einsum("ijg,ijg->g", one.dense, other.dense) for other in right] for one in left]
        return level.total(np.reshape(by_group, (len(left), len(right), len(level.log_det))))
    return np.array([own.scaled(level.weights).flat() for own in left]) @ np.array([own.flat() for own in right]).T


def _double_traces(level: Eliminated, second: Floats) -> Floats:
    """Σ tr(E·A·F·second) over the groups, for every pair of directions."""
    directions, first = level.covariance.directions, level.information
    if level.fits:
        left = [GroupProducts(premultiply(own, first)) for own in directions]
        return _inner_products(level, left, [GroupProducts(transposed(premultiply(own, second))) for own in directions])
    first = first if level.weights is None else first * level.weights
    count, size, _ = directions.shape
    groups = first.shape[2]
    if size <= _FEW_EFFECTS:
        moments = (first.reshape(size**2, groups) @ second.reshape(size**2, groups).T).reshape((size,) * 4)
        return np.tensordot(np.tensordot(directions, moments, ((1, 2), (3, 0))), directions, ((1, 2), (1, 2)))
    traces, step = np.zeros((count, count)), max(_VALUES_AT_ONCE // max(directions.size, 1), 1)
    for start in range(0, groups, step):
        one, two = (directions[:, None] @ own[:, :, start : start + step].transpose(2, 0, 1) for own in (first, second))
        traces += np.tensordot(one, two, ((1, 2, 3), (1, 3, 2)))
    return traces


def _weighted_squares(level: Eliminated, scores: Floats) -> Floats:
    """Σ Y′EY over the groups for each direction, where `scores` Y is (q, columns, groups)."""
    directions, (size, columns, groups) = level.covariance.directions, scores.shape
    if level.fits and size <= 2 * len(directions):
        products = level.fits.squares(scores.reshape(size * columns, groups), level.weights)
        return np.tensordot(
            directions, products.reshape(size, columns, size, columns, level.fits.count), ((1, 2), (0, 2))
        )
    if level.fits:
        by_fit = [level.total(product(transposed(scores), premultiply(own, scores))) for own in directions]
        return np.reshape(by_fit, (len(directions), columns, columns, level.fits.count))
    scores = scores if level.weights is None else scores * np.sqrt(level.weights)
    if size * columns <= _FEW_SCORES:
        products = cross_products(scores.reshape(size * columns, groups)).reshape(size, columns, size, columns)
        return np.tensordot(directions, products, ((1, 2), (0, 2)))
    squares = np.zeros((len(directions), columns, columns))
    for direction, square in zip(directions, squares, strict=True):
        used = np.flatnonzero(direction.any(axis=1))
        square += np.tensordot(scores[used], premultiply(direction[used], scores), ((0, 2), (0, 2)))
    return squares
