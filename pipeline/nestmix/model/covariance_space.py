"""The covariances as a linear space: Σ = Σ φ·E over fixed directions E. V is linear in φ, which keeps second
derivatives simple. The engines differentiate by φ, and the chain rule to θ is taken once, here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.model.random_part import Factors, RandomPart, consecutive


@dataclass(frozen=True)
class LevelCovariance:
    """Λ and Σ = ΛΛ′ for one group of a level, with the directions (k, q, q) that move it and their places in φ.

    Λ and Σ may have a first axis of fits.
    """

    factor: Floats
    sigma: Floats
    directions: Floats
    places: Ints

    def __getitem__(self, fit: int | slice) -> "LevelCovariance":
        return LevelCovariance(self.factor[fit], self.sigma[fit], self.directions, self.places)


class CovarianceSpace:
    """φ has the directions of the nested blocks, `nested` in number, and then those of the crossed ones.

    Last come those of a residual structure. They are R's slopes at the point, so φ moves as its parameters do.
    """

    def __init__(self, random: RandomPart) -> None:
        self._random = random
        blocks = [placement.block for placement in random.structure.placements]
        self.directions = {block: random.covariances[block].directions() for block in blocks}
        self.spans = dict(zip(blocks, consecutive([len(own) for own in self.directions.values()]), strict=True))
        self.count = sum(map(len, self.directions.values())) + random.residual_count
        self.nested = sum(len(self.directions[placement.block]) for placement in random.path)
        self._duals = {block: own / (own**2).sum(axis=(1, 2), keepdims=True) for block, own in self.directions.items()}
        self._levels = []
        for level, size in zip(random.structure.levels, random.sizes, strict=True):
            places = np.array(
                [at for item in level.placements for at in range(self.count)[self.spans[item.block]]], int
            )
            directions, row = np.zeros((len(places), size, size)), 0
            for item, span in zip(
                level.placements, consecutive(list(map(random.size_of, level.placements))), strict=True
            ):
                own = self.directions[item.block]
                directions[row : row + len(own), span, span] = np.kron(np.eye(item.copies), own)
                row += len(own)
            self._levels.append((directions, places))

    def levels(self, factors: Factors) -> list[LevelCovariance]:
        matrices = (factors.block_diagonal(level.placements) for level in self._random.structure.levels)
        return [LevelCovariance(own, own @ own.mT, *about) for own, about in zip(matrices, self._levels, strict=True)]

    def jacobian(self, factors: Factors, parameters: int) -> Floats:
        """∂φ/∂x (directions, parameters) after any axis of fits, from ∂Σ = ∂Λ·Λ′ + Λ·∂Λ′."""
        slopes = np.zeros((*factors.residual.shape[:-1], self.count, parameters))
        for block, duals in self._duals.items():
            loaded = duals @ factors.values[block][..., None, :, :]
            slopes[..., self.spans[block], :] = 2 * _inner_products(loaded, factors.tangents[block])
        count = self._random.residual_count
        slopes[..., self.count - count :, self._random.residual_span] = np.eye(count)
        return slopes

    def bend(self, gradient: Floats, factors_at: Callable[[Floats], Factors], x: Floats) -> Floats:
        """gradient·∂²φ/∂x² = 2 tr(G·∂Λ·∂Λ′) + 2 tr(G·∂²Λ·Λ′), where G is the gradient as a matrix.

        `gradient` is (fits, directions) and x is (fits, parameters).
        """
        factors, bend = factors_at(x), np.zeros((*x.shape, x.shape[1]))
        matrices = {
            block: np.tensordot(gradient[:, self.spans[block]], duals, 1)[:, None]
            for block, duals in self._duals.items()
        }
        for block, matrix in matrices.items():
            bend += 2 * _inner_products(matrix @ factors.tangents[block], factors.tangents[block])
        if all(covariance.linear for covariance in self._random.covariances):
            return bend

        def pulled(at: Floats) -> Floats:
            tangents, total = factors_at(at).tangents, np.zeros(x.shape)
            for block, matrix in matrices.items():
                total += _inner_products(matrix @ factors.values[block][:, None], tangents[block])[:, 0]
            return total

        # Λ's own curvature needs no data, so differences of its exact derivatives cost nothing.
        steps = 1e-6 * np.maximum(np.abs(x), 1e-2)
        changes = [pulled(x + steps * axis) - pulled(x - steps * axis) for axis in np.eye(x.shape[1])]
        curved = np.reshape(changes, (x.shape[1], *x.shape)).transpose(1, 0, 2) / (2 * steps[..., None])
        return np.asarray(bend + curved + curved.mT)


def _inner_products(left: Floats, right: Floats) -> Floats:
    """tr(L·R′) for every pair of an L among `left` (…, k, q, q) and an R among `right`."""
    cells = left.shape[-1] ** 2
    return left.reshape(*left.shape[:-2], cells) @ right.reshape(*right.shape[:-2], cells).mT
