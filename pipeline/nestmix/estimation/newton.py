"""The algebra of a Newton-type step. `information` is minus the Hessian, or a stand-in for it."""

from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats


@dataclass(frozen=True)
class Axes:
    """Directions along which an information matrix is diagonal, with entries `values`."""

    directions: Floats
    values: Floats

    @classmethod
    def of(cls, information: Floats, sizes: Floats) -> "Axes":
        scales = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-6 / np.maximum(sizes, 1) ** 2))
        values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
        return cls(vectors / scales[:, None], values)

    @property
    def positive(self) -> Floats:
        """Taking the curvature's size, not its sign, turns a step towards a saddle into one away from it."""
        return np.maximum(np.abs(self.values), 1e-10)

    def step(self, gradient: Floats) -> Floats:
        return self.directions @ (gradient @ self.directions / self.positive)

    def matrix(self) -> Floats:
        """The information with `positive` in place of its values."""
        inverse = np.linalg.inv(self.directions)
        positive: Floats = inverse.T @ (inverse * self.positive[:, None])
        return positive


def secant_update(information: Floats, step: Floats, decline: Floats) -> Floats:
    """BFGS with Powell's damping, which keeps the matrix positive definite. `decline` is the fall in the gradient."""
    expected = information @ step
    predicted, observed = step @ expected, step @ decline
    if not predicted > 0:
        return information
    if observed < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - observed)
        decline = share * decline + (1 - share) * expected
    updated: Floats = (
        information - np.outer(expected, expected) / predicted + np.outer(decline, decline) / (step @ decline)
    )
    return updated


def difference_steps(guess: Axes | None, sizes: Floats, fraction: float) -> Floats:
    """Columns along which to difference the gradient: that fraction of a standard error, or of a parameter's size.

    Along the axes of a good guess, a weakly determined direction is not swamped by errors in the strong ones.
    """
    if guess is None:
        return np.diag(sizes * fraction / 10)
    steps = guess.directions / np.sqrt(guess.positive)
    bounded: Floats = fraction * steps / np.maximum(np.abs(steps / sizes[:, None]).max(axis=0, initial=0.0), 1)
    return bounded


def from_differences(steps: Floats, declines: Floats) -> Floats:
    """The symmetric matrix that best turns the steps into the gradient's declines."""
    along, inverse = steps.T @ declines, np.linalg.inv(steps)
    information: Floats = inverse.T @ ((along + along.T) / 2) @ inverse
    return information
