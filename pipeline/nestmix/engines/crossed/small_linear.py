"""M = U′V⁻¹U over U = [X y], and log|V|, with their derivatives, for a batch of small linear models.

A model has one nested level, and may have a dense block of crossed effects. Derivatives are by the directions E of
`CovarianceSpace`. With A = Z′V⁻¹Z and Y = Z′V⁻¹U over all the effects:

    ∂ log|V| = tr(E·A)      ∂M = −Y′EY      ∂²(log|V| + tr(W·M)) = tr(E·A·F·(2YWY′ − A))
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.crossed.dense_block import dense_size
from nestmix.engines.crossed.kept_rows import KeptRows
from nestmix.engines.crossed.linear_kernels import DESIGN, GROUPS, sum_fits
from nestmix.engines.crossed.small_models import BlockDiagonal, Posterior, crossed_factors, is_small, nested_blocks
from nestmix.engines.fit_rows import FitRows
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.reduction import Totals
from nestmix.engines.linear.shard_sums import ShardSums
from nestmix.engines.model_rows import Model
from nestmix.execution.parts import size_of
from nestmix.kernels.stacks import congruent, inverse_root, plus_identity, premultiply, product, transposed
from nestmix.model.covariance_space import CovarianceSpace
from nestmix.model.random_part import consecutive

_VALUES_AT_ONCE = 200_000


class _Outputs(NamedTuple):
    """The last arguments of `sum_fits`. Its room is left as the last fit used it."""

    rows: Floats
    scores: Floats
    blocks: Floats
    room: Floats
    whole: Floats
    lines: Floats
    log_det: Floats
    information: Floats
    squares: Floats
    fourfold: Floats


class _CrossedBlock(NamedTuple):
    """`span` has its effects among the crossed ones, and `places` its directions among all."""

    block: int
    span: slice
    directions: Floats
    places: slice

    def by_level(self, rows: Floats) -> Floats:
        """Return this crossed block's rows of matrices (…, Q, columns), split by its levels: (…, levels, q,
        columns).
        """
        size = self.directions.shape[1]
        levels = (self.span.stop - self.span.start) // size
        return rows[..., self.span, :].reshape(*rows.shape[:-2], levels, size, rows.shape[-1])

    def moved(self, rows: Floats) -> Floats:
        """Return E·rows for each direction E (q, q) of this crossed block's covariance, applied within each of its
        levels.

        `rows` is (fits, Q, columns), and the result is (fits, directions, the block's effects, columns).
        """
        moved = self.directions[:, None] @ self.by_level(rows)[:, None]
        return moved.reshape(*moved.shape[:2], self.span.stop - self.span.start, rows.shape[-1])

    def traces(self, matrices: Floats) -> Floats:
        """Return tr(E·matrix) for each direction E of this crossed block's covariance, summed over the diagonal blocks
        of its levels.

        `matrices` is (…, Q, Q), and the result is (…, directions).
        """
        rows = self.by_level(matrices)[..., self.span]
        blocks = np.einsum("...gagb->...ab", rows.reshape(*rows.shape[:-1], *rows.shape[-3:-1]))
        return np.asarray(np.einsum("kab,...ab->...k", self.directions, blocks))


class SmallLinear:
    """The compiled sums of a batch's linear fits. In its methods, `factors` has every block's Λ (fits, q, q), relative
    to σ.
    """

    def __init__(self, fit_rows: FitRows, model: Model) -> None:
        """QR-reduce a batch's rows once, and note the directions E of the nested covariance and of each crossed
        block's.
        """
        random = model.parameters.random
        crossed = model.structure.crossed
        self._kept = KeptRows.of(fit_rows, model)
        self._space = CovarianceSpace(random)
        self._random = random
        self._nested = BlockDiagonal(model, nested_blocks(model))
        self._directions = self._space.levels(random.factors(random.diagonal(1.0)))[0].directions
        self._crossed = fit_rows.rows.crossed.size
        self._columns = self._kept.beside.shape[1]
        spans = consecutive([random.size_of(placement) for placement in crossed])
        blocks = [placement.block for placement in crossed]
        self._blocks = [
            _CrossedBlock(block, span, self._space.directions[block], self._space.spans[block])
            for block, span in zip(blocks, spans, strict=True)
        ]

    @staticmethod
    def applies(model: Model, rows: Floats, groups: Floats) -> bool:
        """Return whether this compiled linear engine can fit the model, and should be faster than the general one.

        `rows` and `groups` (samples,) count the rows and the nested groups of each data set in the batch. This engine
        treats the crossed Z, X and y as dense columns. `by_fit` and `by_row` are the general engine's overhead for a
        fit and for a row, counted in multiplications.
        """
        dense_columns = dense_size(model.parameters.random) + model.working.size + 1
        return is_small(model, rows, groups, dense_columns, by_fit=4e6, by_row=600)

    @property
    def nbytes(self) -> int:
        """The bytes of memory that the QR-reduced rows take."""
        return size_of(self._kept)

    @np.errstate(all="ignore")
    def sums(self, fits: Ints, factors: Sequence[Floats], shared: Floats | None = None) -> ShardSums:
        """Return M = U′V⁻¹U over U = [X y], and log|V|, for these `fits`, with derivatives along the covariances'
        directions E.

        `factors` has every block's Λ (fits, q, q), relative to σ. With A = Z′V⁻¹Z and Y = Z′V⁻¹U, ∂ log|V| = tr(E·A)
        and ∂M = −Y′EY. Where `shared` has each fit's symmetric W (fits, p + 1, p + 1), the second derivatives of log|V|
        + tr(W·M) come too.

        M and its derivatives have both triangles filled. All are NaN where a fit cannot be evaluated.
        """
        count = len(fits)
        crossed = self._crossed
        nested = self._space.nested
        fixed = self._columns - crossed
        gram = np.empty((count, fixed, fixed))
        log_det = np.empty(count)
        derivatives = Derivatives.of_fits(count, self._space.count, fixed)
        squared = self._nested.size * (fixed if shared is None else self._columns)
        for part in self._parts(count, self._columns**2 + squared**2):
            asked = (fits[part], [factor[part] for factor in factors])
            out = derivatives[part]
            outputs = self._run(*asked, 1)
            gram[part], log_det[part] = outputs.whole[:, crossed:, crossed:], outputs.log_det
            out.gram[:, :nested] = -self._along(outputs.squares)
            out.log_det[:, :nested] = np.einsum("kab,fab->fk", self._directions, outputs.information)
            scores = outputs.whole[:, :crossed, crossed:]
            for block in self._blocks:
                out.gram[:, block.places] = -scores[:, None, block.span].mT @ block.moved(scores)
                out.log_det[:, block.places] = block.traces(outputs.whole[:, :crossed, :crossed])
            if shared is not None and crossed:
                out.second[:] = self._second_with_crossed(*asked, shared[part], outputs)
            elif shared is not None:
                out.second[:] = self._second_in_groups(*asked, shared[part])[0]
        failed = ~np.isfinite(log_det + gram.sum(axis=(1, 2)))
        gram[failed] = log_det[failed] = derivatives.gram[failed] = derivatives.log_det[failed] = np.nan
        return ShardSums(gram, log_det, Totals(*self._kept.totals[fits].T), derivatives)

    def effects(self, fits: Ints, factors: Sequence[Floats], residual: Floats, sigma: Floats) -> list[Posterior]:
        """Return each fit's BLUPs of its nested and crossed effects, with their conditional covariances.

        `factors` has every block's Λ (fits, q, q), relative to `sigma` (fits,). `residual` (fits, p + 1) combines the
        columns [X y] into y − Xβ.
        """
        return [
            self._posterior(fit, [factor[place : place + 1] for factor in factors], residual[place], sigma[place])
            for place, fit in enumerate(fits.tolist())
        ]

    def _posterior(self, fit: int, factors: Sequence[Floats], residual: Floats, sigma: float) -> Posterior:
        """Return one fit's BLUPs ΛΛ′Z′V⁻¹r and their conditional covariances, for the residuals r = [X y]·`residual`.

        `factors` has every block's Λ (1, q, q), relative to `sigma`. Given the crossed effects, those of a group with
        the reduced rows R have the covariance σ²Λ(I + Λ′R′RΛ)⁻¹Λ′. The uncertainty of the crossed ones adds to that.
        """
        outputs = self._run(np.array([fit]), factors, 1)
        size = self._nested.size
        crossed = self._crossed
        first, groups = self._kept.spans[fit, [DESIGN, GROUPS]]
        factor = self._nested.of(factors, 1)[0]
        loaded = premultiply(factor.T, self._kept.design[:size, :, first : first + groups])
        root = premultiply(factor, inverse_root(plus_identity(product(loaded, transposed(loaded))))[0])
        leaning = transposed(outputs.rows[:crossed].reshape(crossed, size, groups))
        through_crossed = congruent(factor @ factor.T, product(leaning, transposed(leaning)))
        explained, crossed_root = np.split(outputs.lines[0, 2 * crossed :], [len(residual)])
        return Posterior(
            means=factor @ factor.T @ (residual @ outputs.scores[size + crossed :]).reshape(size, groups),
            covariances=sigma**2 * (product(root, transposed(root)) + through_crossed),
            crossed=crossed_root @ (residual @ explained),
            crossed_covariance=sigma**2 * crossed_root @ crossed_root.T,
        )

    def _second_in_groups(self, fits: Ints, factors: Sequence[Floats], moments: Floats) -> tuple[Floats, Floats]:
        """Return the second derivatives of log|V| + tr(W·U′V⁻¹U) by the nested directions, where V has only the nested
        effects.

        They are Σ tr(E·A·F·(2YWY′ − A)) over the groups, (fits, directions, directions), with A = Z′V⁻¹Z, Y = Z′V⁻¹U,
        and W = `moments` (fits, columns, columns) over U = [crossed Z, X, y]. The second result is ΣY[a]′Y[b]
        (fits, q, q, columns, columns).
        """
        outputs = self._run(fits, factors, 2, np.ascontiguousarray(moments))
        count = len(self._directions)
        size = self._nested.size
        pairs = outputs.fourfold.transpose(0, 2, 3, 1, 4).reshape(len(fits), size**2, size**2)
        directions = self._directions.reshape(count, size**2)
        return -directions @ pairs @ directions.T, outputs.squares

    def _second_with_crossed(self, fits: Ints, factors: Sequence[Floats], shared: Floats, outputs: _Outputs) -> Floats:
        """Return the second derivatives (fits, directions, directions) of log|V| + tr(W·M), where V has nested and
        crossed effects.

        M is [X y]′V⁻¹[X y], W is `shared` (fits, p + 1, p + 1), and `outputs` are those of the kernel's first-order run
        at `factors`. Two directions E and F of the covariances give tr(E·A·F·(2YWY′ − A)), with A = Z′V⁻¹Z and Y =
        Z′V⁻¹[X y]. The nested pairs are filled first, then the mixed and the crossed ones.

        `covariance` is the crossed effects' conditional one, and `net` takes what they explain out of each column of
        [crossed Z, X, y].
        """
        crossed = self._crossed
        nested = self._space.nested
        explained, root = np.split(outputs.lines[:, crossed:], [self._columns], axis=1)
        covariance = root @ root.mT
        net = np.tile(np.eye(self._columns), (len(fits), 1, 1))
        net[:, :, :crossed] -= explained @ root.mT
        net_crossed, net_fixed = net[:, :crossed], net[:, crossed:]
        information = outputs.whole[:, :crossed, :crossed]
        scores = outputs.whole[:, :crossed, crossed:]
        weighted = scores @ shared

        moments = net_fixed.mT @ shared @ net_fixed
        doubled = 2 * moments
        moments[:, :crossed, :crossed] += covariance
        doubled[:, :crossed, :crossed] += covariance
        second = np.empty((len(fits), self._space.count, self._space.count))
        second[:, :nested, :nested], squares = self._second_in_groups(fits, factors, moments)
        changes = self._along(squares)
        left = changes[..., :crossed] @ covariance[:, None]
        right = changes[:, :, :crossed] @ doubled[:, None]
        second[:, :nested, :nested] -= _flat(left.mT) @ _flat(right).mT

        mixed = (2 * weighted @ net_fixed - net_crossed)[:, None] @ changes @ net_crossed.mT[:, None]
        middle = 2 * weighted @ scores.mT - information
        for block in self._blocks:
            second[:, :nested, block.places] = block.traces(mixed)
            second[:, block.places, :nested] = second[:, :nested, block.places].mT
            for partner in self._blocks:
                left = block.moved(information[..., partner.span])
                right = partner.moved(middle[..., block.span])
                second[:, block.places, partner.places] = _flat(left) @ _flat(right.mT).mT
        return second

    def _along(self, squares: Floats) -> Floats:
        """Return ΣY′EY (fits, directions, columns, columns) for each direction E of the nested covariance, where Y =
        Z′V⁻¹U.

        `squares` (fits, q, q, columns, columns) has the groups' sums ΣY[a]′Y[b], for the effects b ≤ a.
        """
        count, size, _, columns, _ = squares.shape
        lower = (self._directions * (np.tri(size) - np.eye(size) / 2)).reshape(len(self._directions), size**2)
        half = (lower @ squares.reshape(count, size**2, columns**2)).reshape(count, len(lower), columns, columns)
        return np.asarray(half + half.mT)

    @staticmethod
    def _parts(count: int, values_by_fit: int) -> Iterator[slice]:
        """Cut `count` fits into slices whose arrays, at `values_by_fit` numbers a fit, hold about _VALUES_AT_ONCE."""
        together = max(_VALUES_AT_ONCE // values_by_fit, 1)
        return (slice(first, first + together) for first in range(0, count, together))

    def _run(self, fits: Ints, factors: Sequence[Floats], order: int, moments: Floats | None = None) -> _Outputs:
        """Allocate the outputs of the kernel `sum_fits`, run it on these `fits` at each block's Λ (fits, q, q), and
        return them.

        Order 1 gives U′V⁻¹U, log|V| and the sums for their first derivatives. Order 2 gives the sums for the second
        derivatives of log|V| + tr(W·U′V⁻¹U), with W = `moments` (fits, columns, columns).
        """
        kept = self._kept
        count = len(fits)
        size = self._nested.size
        crossed = self._crossed
        columns = self._columns
        spans = kept.spans[fits]
        squared = columns - crossed if order == 1 else columns
        width = size * int(spans[:, GROUPS].max())
        outputs = _Outputs(
            rows=np.empty((size + columns, width)),
            scores=np.empty((size + columns, width)),
            blocks=np.empty((size, width)),
            room=np.empty(max(width, columns)),
            whole=kept.left_over(fits if order == 1 else fits[:0]),
            lines=np.empty((count, 2 * crossed + columns, crossed)),
            log_det=np.empty(count),
            information=np.empty((count, size, size)),
            squares=np.zeros((count, size, size, squared, squared)),
            fourfold=np.zeros((count if order == 2 else 0, size, size, size, size)),
        )
        nested_factor = self._nested.of([factor.mT for factor in factors], count)
        crossed_factor = crossed_factors(self._random, factors, count)
        moments = np.zeros((0, 0, 0)) if moments is None else moments
        sample = kept.design, kept.responses, kept.weights, spans
        sum_fits(*sample, nested_factor, crossed_factor, moments, order, *outputs)
        return outputs


def _flat(matrices: Floats) -> Floats:
    """Flatten matrices (fits, directions, a, b) to (fits, directions, a·b)."""
    return matrices.reshape(*matrices.shape[:2], matrices.shape[2] * matrices.shape[3])
