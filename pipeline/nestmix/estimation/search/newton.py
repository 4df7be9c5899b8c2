"""The algebra of a Newton-type step. `information` is minus the Hessian, or a stand-in for it.

Leading axes, where there are any, run over separate searches.
"""

from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Ints, Mask
from nestmix.model.small_matrices import diagonal, outer, symmetrized, times

Figure = Floats | float
"""One number for each search."""


@dataclass(frozen=True)
class Axes:
    """Directions along which an information matrix is diagonal, with entries `values`."""

    directions: Floats
    values: Floats

    @classmethod
    def of(cls, information: Floats, sizes: Floats) -> "Axes":
        scales = np.sqrt(np.maximum(np.abs(diagonal(information)), 1e-6 / np.maximum(sizes, 1) ** 2))
        values, vectors = np.linalg.eigh(information / outer(scales, scales))
        return cls(vectors / scales[..., None], values)

    def __getitem__(self, searches: Ints | Mask) -> "Axes":
        return Axes(self.directions[searches], self.values[searches])

    @property
    def saddle(self) -> Mask:
        """Whether the likelihood curves upward along the first direction."""
        return np.asarray(self.values[..., :1].sum(axis=-1) < -1e-3)

    @property
    def positive(self) -> Floats:
        """Taking the curvature's size, not its sign, turns a step towards a saddle into one away from it."""
        return np.maximum(np.abs(self.values), 1e-10)

    @property
    def whitening(self) -> Floats:
        """The directions, each one standard error long."""
        return np.asarray(self.directions / np.sqrt(self.positive)[..., None, :])

    def step(self, gradient: Floats) -> Floats:
        return times(self.directions, times(self.directions.mT, gradient) / self.positive)

    def matrix(self) -> Floats:
        """The information with `positive` in place of its values."""
        inverse = np.linalg.inv(self.directions)
        positive: Floats = inverse.mT @ (inverse * self.positive[..., None])
        return positive


@np.errstate(all="ignore")
def damped(step: Floats, decline: Floats, expected: Floats) -> Floats:
    """Powell's damping: the fall in the gradient, drawn towards the `expected` one if it shows too little curvature."""
    predicted, observed = np.vecdot(step, expected)[..., None], np.vecdot(step, decline)[..., None]
    share = np.where(observed < 0.2 * predicted, 0.8 * predicted / (predicted - observed), 1.0)
    return np.asarray(share * decline + (1 - share) * expected)


@np.errstate(all="ignore")
def secant_update(information: Floats, step: Floats, decline: Floats) -> Floats:
    """BFGS with Powell's damping, which keeps the matrix positive definite. `decline` is the fall in the gradient."""
    expected = times(information, step)
    decline = damped(step, decline, expected)
    predicted, observed = np.vecdot(step, expected)[..., None, None], np.vecdot(step, decline)[..., None, None]
    updated = information - outer(expected, expected) / predicted + outer(decline, decline) / observed
    return np.where(predicted > 0, updated, information)


def difference_steps(guess: Axes | None, sizes: Floats, fraction: float) -> Floats:
    """Columns along which to difference the gradient: that fraction of a standard error, or of a parameter's size.

    Along the axes of a good guess, a weakly determined direction is not swamped by errors in the strong ones.
    """
    if guess is None:
        return np.eye(sizes.shape[-1]) * (sizes * fraction / 10)[..., None]
    steps = guess.whitening
    reach = np.abs(steps / sizes[..., None]).max(axis=-2, keepdims=True, initial=0.0)
    return np.asarray(fraction * steps / np.maximum(reach, 1))


def from_differences(steps: Floats, declines: Floats) -> Floats:
    """The symmetric matrix that best turns the steps into the gradient's declines."""
    inverse = np.linalg.inv(steps)
    return np.asarray(inverse.mT @ symmetrized(steps.mT @ declines) @ inverse)


def bounded(step: Floats, sizes: Floats) -> Floats:
    reach = np.abs(step / np.maximum(sizes, 1)).max(axis=-1, keepdims=True, initial=0.0)
    return np.asarray(step / np.maximum(reach / 1.5, 1))


def progressed(gain: Figure, slope: Figure, slope_reached: Figure, noise: Figure) -> Mask:
    """Armijo's rule. Where the gain is lost in the value's rounding, the gradient still shows progress."""
    return np.asarray((gain >= 1e-4 * slope) | ((gain > -100 * noise) & (np.abs(slope_reached) < 0.9 * slope)))


@np.errstate(all="ignore")
def shortening(gain: Figure, slope: Figure, valid: Mask | bool) -> Floats:
    """The share of a refused step to try next: the peak of a parabola, within limits."""
    return np.where(valid, np.clip(np.divide(slope, 2 * (slope - gain)), 0.1, 0.5), 0.25)


def vanished(x: Floats, information: Floats, anchors: Ints, tolerance: float, scale: Figure) -> Mask:
    """The scales that cannot be told from zero, and the parameters that go with them."""
    negligible = x**2 * np.abs(diagonal(information)) <= 10 * max(tolerance, 1e-8) * np.expand_dims(scale, -1)
    return np.asarray(negligible & (anchors >= 0) & negligible[..., anchors])
