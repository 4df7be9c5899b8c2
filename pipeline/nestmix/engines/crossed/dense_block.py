"""The dense block of the crossed effects, which one Cholesky factorization finishes."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from nestmix.arrays import Floats
from nestmix.engines.crossed.cholesky import Factored
from nestmix.kernels.low_rank import Symmetric
from nestmix.model.random_part import Factors, RandomPart, consecutive

_WORTH_THREADS = 600


def dense_size(random: RandomPart) -> int:
    """Return Q, the number of crossed effects: the sum over the crossed blocks of their levels times their terms."""
    return sum(map(random.size_of, random.structure.crossed))


@functools.cache
def _libraries() -> Any:
    """Return the process's handle on the thread pools of BLAS, which is slow to make."""
    return ThreadpoolController()


class CrossedFactor:
    """Λ of the crossed effects: a block's small factor, repeated down the diagonal for each of its groups."""

    def __init__(self, random: RandomPart, factors: Factors) -> None:
        """Collect, for each crossed block, its span among the Q effects, its Λ (q, q) and ∂Λ/∂θ (parameters, q, q)."""
        crossed = random.structure.crossed
        self.spans = consecutive([random.size_of(placement) for placement in crossed])
        self.values = [factors.values[placement.block] for placement in crossed]
        self.tangents = [factors.tangents[placement.block] for placement in crossed]

    def times(self, vectors: Floats, transpose: bool = False) -> Floats:
        """Return Λ·vectors, or Λ′·vectors, for `vectors` (Q,) or (Q, m) and the crossed effects' block-diagonal
        covariance factor Λ.
        """
        out = np.empty(vectors.shape)
        for span, factor in zip(self.spans, self.values, strict=True):
            if len(factor) == 1:
                np.multiply(vectors[span], factor[0, 0], out=out[span])
            else:
                grouped = vectors[span].reshape(-1, len(factor), vectors[0].size)
                out[span] = ((factor.T if transpose else factor) @ grouped).reshape(out[span].shape)
        return out

    def both_sides(self, matrix: Floats, transpose: bool = False) -> Floats:
        """Return ΛAΛ′, or Λ′AΛ with `transpose`, for a symmetric A = `matrix` (Q, Q) and the crossed covariance factor
        Λ.
        """
        if all(len(factor) == 1 for factor in self.values):
            diagonal = self.times(np.ones(len(matrix)))
            scaled: Floats = matrix * diagonal
            scaled *= diagonal[:, None]
            return scaled
        return self.times(self.times(matrix, transpose).T, transpose)

    def traces(self, left: Floats, right: Floats) -> Floats:
        """Return tr(left′·∂Λ/∂θ·right) for each parameter θ of the crossed covariance factor Λ. Both arguments are
        (Q, m).
        """
        result = np.zeros(len(self.tangents[0]))
        for span, tangents in zip(self.spans, self.tangents, strict=True):
            shape = ((span.stop - span.start) // tangents.shape[1], tangents.shape[1], left.shape[1])
            first, second = left[span].reshape(shape), right[span].reshape(shape)
            result += np.tensordot(tangents, (first @ second.transpose(0, 2, 1)).sum(axis=0), 2)
        return result


class Block(Protocol):
    """B = I + Λ′SΛ (Q, Q), where the Schur complement S is what the shards leave of the crossed effects' curvature.

    `noise` is the standard deviation of `log_det` = log|B|, which is NaN unless B is positive definite.
    """

    factor: CrossedFactor
    log_det: float
    noise: float

    def solve(self, right: Floats) -> Floats:
        """Return B⁻¹·right, where B = I + Λ′SΛ (Q, Q) is the curvature of the standardized crossed effects."""

    def schur_times(self, vectors: Floats) -> Floats:
        """Return S·vectors, for the crossed effects' Schur complement S (Q, Q) and `vectors` (Q,) or (Q, m)."""

    @property
    def covariance(self) -> Symmetric:
        """The conditional covariance K = ΛB⁻¹Λ′ (Q, Q) of the crossed effects, where B = I + Λ′SΛ."""

    def log_det_slopes(self) -> Floats:
        """Return ∂ log|B| = 2 tr(B⁻¹·Λ′S·∂Λ) by each parameter θ of Λ, where B = I + Λ′SΛ."""


class DenseBlock:
    """The crossed effects' curvature B = I + Λ′SΛ, with a dense Schur complement S. `prior` is the diagonal that stands
    for I.
    """

    noise = 0.0

    def __init__(self, factor: CrossedFactor, schur: Floats, threads: int, prior: Floats | float = 1.0) -> None:
        """Form and Cholesky-factor B = diag(prior) + Λ′SΛ, from the Schur complement S = `schur` (Q, Q) and Λ =
        `factor`.
        """
        self.factor = factor
        self.schur = schur
        self._threads = threads if len(schur) >= _WORTH_THREADS else 1
        self.prior = prior
        matrix = factor.both_sides(self.schur, transpose=True)
        matrix.flat[:: len(matrix) + 1] += prior
        with self.threads():
            self._factored = Factored(matrix)
        self.log_det = self._factored.log_det

    def solve(self, right: Floats) -> Floats:
        """Return B⁻¹·right for `right` (Q,) or (Q, m), by the Cholesky factor of B = I + Λ′SΛ."""
        with self.threads():
            return self._factored.solve(right)

    def schur_times(self, vectors: Floats) -> Floats:
        """Return S·vectors, for the crossed effects' Schur complement S (Q, Q) and `vectors` (Q,) or (Q, m)."""
        return self.schur @ vectors

    @functools.cached_property
    def _inverse(self) -> Floats:
        """B⁻¹ = (I + Λ′SΛ)⁻¹ (Q, Q), the conditional covariance of the standardized crossed effects."""
        with self.threads():
            return self._factored.inverse()

    @functools.cached_property
    def covariance(self) -> Floats:
        """The conditional covariance K = ΛB⁻¹Λ′ (Q, Q) of the crossed effects, where B = I + Λ′SΛ."""
        return self.factor.both_sides(self._inverse)

    def log_det_slopes(self) -> Floats:
        """Return ∂ log|B| = 2 tr(B⁻¹·Λ′S·∂Λ) by each parameter θ of Λ, where B = I + Λ′SΛ and S is the Schur
        complement.
        """
        return 2 * self.factor.traces(self.factor.times(self.schur, transpose=True).T, self._inverse)

    @contextlib.contextmanager
    def threads(self) -> Iterator[None]:
        """Let BLAS use this block's number of threads within the context. No task runs meanwhile, so the cores are
        free.
        """
        if self._threads > 1:
            with _libraries().limit(limits=self._threads, user_api="blas"):
                yield
        else:
            yield
