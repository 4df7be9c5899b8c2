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
    return sum(map(random.size_of, random.structure.crossed))


@functools.cache
def _libraries() -> Any:
    return ThreadpoolController()


class CrossedFactor:
    """Λ of the crossed effects: a block's small factor, repeated down the diagonal for each of its groups."""

    def __init__(self, random: RandomPart, factors: Factors) -> None:
        crossed = random.structure.crossed
        self.spans = consecutive([random.size_of(placement) for placement in crossed])
        self.values = [factors.values[placement.block] for placement in crossed]
        self.tangents = [factors.tangents[placement.block] for placement in crossed]

    def times(self, vectors: Floats, transpose: bool = False) -> Floats:
        """Λ or Λ′ times (Q,) or (Q, m)."""
        out = np.empty(vectors.shape)
        for span, factor in zip(self.spans, self.values, strict=True):
            if len(factor) == 1:
                np.multiply(vectors[span], factor[0, 0], out=out[span])
            else:
                grouped = vectors[span].reshape(-1, len(factor), vectors[0].size)
                out[span] = ((factor.T if transpose else factor) @ grouped).reshape(out[span].shape)
        return out

    def both_sides(self, matrix: Floats, transpose: bool = False) -> Floats:
        """ΛAΛ′ or Λ′AΛ for a symmetric A."""
        if all(len(factor) == 1 for factor in self.values):
            diagonal = self.times(np.ones(len(matrix)))
            scaled: Floats = matrix * diagonal
            scaled *= diagonal[:, None]
            return scaled
        return self.times(self.times(matrix, transpose).T, transpose)

    def traces(self, left: Floats, right: Floats) -> Floats:
        """tr(left′·∂Λ·right) for each parameter."""
        result = np.zeros(len(self.tangents[0]))
        for span, tangents in zip(self.spans, self.tangents, strict=True):
            shape = ((span.stop - span.start) // tangents.shape[1], tangents.shape[1], left.shape[1])
            first, second = left[span].reshape(shape), right[span].reshape(shape)
            result += np.tensordot(tangents, (first @ second.transpose(0, 2, 1)).sum(axis=0), 2)
        return result


class Block(Protocol):
    """H = I + Λ′SΛ, where S is what the shards leave of the crossed effects' curvature.

    `noise` is the standard deviation of `log_det`, which is NaN unless H is positive definite.
    """

    factor: CrossedFactor
    log_det: float
    noise: float

    def solve(self, right: Floats) -> Floats: ...

    def schur_times(self, vectors: Floats) -> Floats: ...

    @property
    def covariance(self) -> Symmetric:
        """K = ΛH⁻¹Λ′"""

    def log_det_slopes(self) -> Floats:
        """∂ log|H| = 2 tr(H⁻¹·Λ′S·∂Λ), by the parameters of Λ."""


class DenseBlock:
    """The block with S as a matrix. `prior` is the diagonal that stands for I."""

    noise = 0.0

    def __init__(self, factor: CrossedFactor, schur: Floats, threads: int, prior: Floats | float = 1.0) -> None:
        self.factor, self.schur, self._threads = factor, schur, threads if len(schur) >= _WORTH_THREADS else 1
        self.prior = prior
        matrix = factor.both_sides(self.schur, transpose=True)
        matrix.flat[:: len(matrix) + 1] += prior
        with self.threads():
            self._factored = Factored(matrix)
        self.log_det = self._factored.log_det

    def solve(self, right: Floats) -> Floats:
        with self.threads():
            return self._factored.solve(right)

    def schur_times(self, vectors: Floats) -> Floats:
        return self.schur @ vectors

    @functools.cached_property
    def _inverse(self) -> Floats:
        with self.threads():
            return self._factored.inverse()

    @functools.cached_property
    def covariance(self) -> Floats:
        return self.factor.both_sides(self._inverse)

    def log_det_slopes(self) -> Floats:
        return 2 * self.factor.traces(self.factor.times(self.schur, transpose=True).T, self._inverse)

    @contextlib.contextmanager
    def threads(self) -> Iterator[None]:
        # No task runs while the dense block is worked on, so BLAS may have the cores.
        with (
            _libraries().limit(limits=self._threads, user_api="blas") if self._threads > 1 else contextlib.nullcontext()
        ):
            yield
