"""The degrees of freedom of a CR2 covariance, by matching its variance under the model to that of a Wishart matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nestmix.arrays import Floats

_UNBIASED, _MOST_NAMED = 0.95, 5


@dataclass(frozen=True)
class ClusterMoments:
    """`root` (coefficients, p) leads from coordinates in which the model's covariance is I. The rest are in those.

    The adjusted scores of clusters j and k have the covariance `own`[j] if j = k, and otherwise −`shared`[j]·
    `shared`[k]′. `mean` is the sum of `own`, and `squared`[j] is `shared`[j]·`shared`[j]′. Only sums of products over a
    stack are used, so p² matrices can stand for any number of clusters.
    """

    root: Floats
    mean: Floats
    own: Floats
    shared: Floats
    squared: Floats

    @property
    def coefficients(self) -> int:
        return len(self.root)

    def mapped(self, directions: Floats) -> "ClusterMoments":
        """For the combinations in the rows of `directions`."""
        return replace(self, root=directions @ self.root)

    def flattened(self) -> dict[str, list[float]]:
        return {name: values.ravel().tolist() for name, values in vars(self).items()}

    @classmethod
    def from_flattened(cls, parts: Mapping[str, Any]) -> "ClusterMoments":
        root, mean, *stacks = (np.asarray(parts[field.name], np.float64) for field in fields(cls))
        size = round(len(mean) ** 0.5)
        return cls(root.reshape(-1, size), mean.reshape(size, size), *(own.reshape(-1, size, size) for own in stacks))

    def freedom(self, restrictions: Floats) -> float:
        """For q restrictions (q, coefficients): q(q + 1) over the total variance of their standardized covariance.

        With one restriction, that is Satterthwaite's. It is NaN if no cluster's residuals bear on some restriction.
        """
        whitened = np.linalg.qr((restrictions @ self.root).T)[0].T
        values, vectors = np.linalg.eigh(whitened @ self.mean @ whitened.T)
        if not values[0] > 1e-10:
            return np.nan
        standard = (vectors / np.sqrt(values)).T @ whitened
        variance = _spread(standard @ self.own @ standard.T) - _spread(standard @ self.squared @ standard.T)
        shared = standard @ self.shared
        for row in range(len(standard)):
            moments = np.tensordot(shared[:, row], shared, (0, 0))
            variance += float(np.vdot(moments, moments + moments.transpose(2, 1, 0)))
        return len(standard) * (len(standard) + 1) / variance

    def df(self, contrasts: Floats) -> Floats:
        """Of each row alone; infinite for one that is held fixed."""
        return np.array([self.freedom(row[None]) if (row @ self.root).any() else np.inf for row in contrasts])

    def notes(self, names: Sequence[str]) -> list[str]:
        """On the coefficients whose variance is partly out of the residuals' sight."""
        seen, whole = np.vecdot(self.root @ self.mean, self.root), np.vecdot(self.root, self.root)
        biased = [name for name, share in zip(names, seen < _UNBIASED * whole, strict=True) if share]
        more = f" and {len(biased) - _MOST_NAMED:,} more" * (len(biased) > _MOST_NAMED)
        return [
            "Some coefficients rest on a single cluster, whose own error no residual shows: "
            f"{', '.join(biased[:_MOST_NAMED])}{more}. Their errors cannot be trusted, and may be far too small."
        ] * bool(biased)

    def f_test(self, restrictions: Floats) -> tuple[float, float]:
        """Hotelling's T² as an F: the factor of χ²/q, and the denominator. It is Tipton and Pustejovsky's HTZ test."""
        freedom = self.freedom(restrictions)
        return (freedom - len(restrictions) + 1) / freedom, freedom - len(restrictions) + 1


def _spread(stack: Floats) -> float:
    """Σ tr(P²) + tr(P)² of symmetric matrices P."""
    return float(np.vdot(stack, stack) + (np.trace(stack, axis1=1, axis2=2) ** 2).sum())
