"""All the blocks of random effects together: where each one's parameters and effects lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from nestmix.arrays import Array, Floats
from nestmix.model.covariance_structures import Covariance
from nestmix.model.residuals.part import ResidualPart
from nestmix.model.structure import Placement, Structure

_STEP = 1e-30


def jacobian(function: Callable[[Array], Array], point: Floats) -> Floats:
    """Exact derivatives by the complex step, one for each coordinate along the first axis."""
    slopes = [function(point + 1j * _STEP * direction).imag / _STEP for direction in np.eye(len(point))]
    return np.array(slopes) if slopes else np.zeros((0, *function(point).shape))


def consecutive(sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Factors:
    """Λ of every block, and its derivatives (parameters, q, q) by all the parameters that move it.

    `residual` has the free parameters of a residual structure.
    """

    values: tuple[Floats, ...]
    tangents: tuple[Floats, ...]
    residual: Floats = field(default_factory=lambda: np.zeros(0))

    @property
    def valid(self) -> bool:
        return all(np.isfinite(value).all() for value in self.values)

    def over(self, sigma: float) -> "Factors":
        """Λ/σ, with log σ as one more parameter."""
        values = tuple(value / sigma for value in self.values)
        pairs = zip(self.tangents, values, strict=True)
        tangents = tuple(np.concatenate([tangent / sigma, -value[None]]) for tangent, value in pairs)
        return Factors(values, tangents, self.residual)

    def block_diagonal(self, placements: Sequence[Placement]) -> Floats:
        return replace(self, tangents=tuple(own[:0] for own in self.tangents)).along(placements, 0)[0]

    def along(self, placements: Sequence[Placement], parameters: int) -> tuple[Floats, Floats]:
        """The block diagonal Λ of these placements' effects, and its derivatives."""
        blocks = [placement.block for placement in placements for _ in range(placement.copies)]
        spans = consecutive([len(self.values[block]) for block in blocks])
        size = spans[-1].stop if spans else 0
        factor, tangents = np.zeros((size, size)), np.zeros((parameters, size, size))
        for block, span in zip(blocks, spans, strict=True):
            factor[span, span], tangents[:, span, span] = self.values[block], self.tangents[block]
        return factor, tangents


@dataclass(frozen=True)
class RandomPart:
    """θ has each block's parameters, and then the free ones of the `residual` structure, if there is one."""

    structure: Structure
    covariances: tuple[Covariance, ...]
    residual: ResidualPart | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """Each block's part of θ."""
        return consecutive([covariance.count for covariance in self.covariances])

    @property
    def count(self) -> int:
        return sum(covariance.count for covariance in self.covariances) + self.residual_count

    @property
    def residual_count(self) -> int:
        return self.residual.count if self.residual else 0

    @property
    def residual_span(self) -> slice:
        return slice(self.count - self.residual_count, self.count)

    @property
    def absolute(self) -> bool:
        return any(covariance.absolute for covariance in self.covariances)

    @property
    def path(self) -> list[Placement]:
        """The placements that one row meets on the way down the levels."""
        return [placement for level in self.structure.levels for placement in level.placements]

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The number of effects of one group at each level."""
        return tuple(sum(map(self.size_of, level.placements)) for level in self.structure.levels)

    def size_of(self, placement: Placement) -> int:
        return placement.copies * self.covariances[placement.block].size

    def split(self, theta: Array) -> list[tuple[Covariance, Array]]:
        return [(covariance, theta[span]) for covariance, span in zip(self.covariances, self.spans, strict=True)]

    def factors(self, theta: Floats) -> Factors:
        values, tangents = [], []
        for (covariance, own), span in zip(self.split(theta), self.spans, strict=True):
            values.append(covariance.factor(own))
            tangents.append(np.zeros((len(theta), covariance.size, covariance.size)))
            tangents[-1][span] = jacobian(covariance.factor, own)
        return Factors(tuple(values), tuple(tangents), theta[self.residual_span])

    def diagonal(self, variance: float) -> Floats:
        """θ for independent effects of this variance in internal units, with the residual structure at its start."""
        blocks = [covariance.parameters(variance * np.eye(covariance.size)) for covariance in self.covariances]
        return joined([*blocks, np.array(self.residual.start if self.residual else ())])

    def absent(self) -> Floats:
        """θ for V = I."""
        return joined([np.zeros(self.residual_span.start), self.residual.white() if self.residual else np.zeros(0)])

    def other_starts(self, x: Floats, first: int) -> list[Floats]:
        """`ResidualPart.other_starts`, for a vector in which θ starts at `first`."""
        start, stop = first + self.residual_span.start, first + self.count
        others = self.residual.other_starts(x[start:stop]) if self.residual else []
        return [joined([x[:start], other, x[stop:]]) for other in others]

    def anchors(self, first: int) -> list[int]:
        """`Covariance.anchors`, for a vector in which θ starts at `first`."""
        blocks = zip(self.covariances, self.spans, strict=True)
        return [
            first + span.start + anchor if anchor >= 0 else -1 for block, span in blocks for anchor in block.anchors
        ] + [-1] * self.residual_count


def joined(arrays: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *arrays])
