"""Where else a likelihood may have a peak, as plain functions of arrays.

Leading axes, where there are any, run over separate fits of one model. A *scale* is the θ of one variance.
"""

from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Ints, Mask
from nestmix.estimation.search.newton import Figure
from nestmix.model.parameters import Parameters
from nestmix.model.small_matrices import diagonal

# Sharpness is about twice the number of groups that determine a variance.
_SHARP, _FLAT = 100, 30
RUNGS = np.array([0.0, 0.004, 0.012, 0.035, 0.1, 0.25, 0.6, 1.5, 4.0, 12.0])
_HIGH_RUNG = len(RUNGS) - 3
_MOST_SCALES = 6
# Where climbs are expensive, only a start this near the best log likelihood is followed.
WITHIN_REACH = 20


@dataclass(frozen=True)
class Layout:
    """Places in the searched vector x.

    `anchors` gives each parameter the scale with which it vanishes, or −1. With `has_limit`, the last parameter is a
    dispersion at whose zero the family becomes a simpler one.
    """

    anchors: Ints
    variances: slice
    linear: bool
    has_limit: bool
    inflated: bool

    @classmethod
    def of(cls, parameters: Parameters, searched: slice) -> "Layout":
        first = parameters.spans[1].start - searched.start
        variances = slice(first, first + parameters.random.count)
        anchors = np.full(len(range(parameters.count)[searched]), -1)
        anchors[variances] = parameters.random.anchors(first)
        return cls(anchors, variances, parameters.linear, parameters.family.vanishing, parameters.family.inflation > 0)

    @property
    def scales(self) -> Ints:
        return np.unique(self.anchors[self.anchors >= 0])

    @property
    def several_variances(self) -> bool:
        return bool(self.variances.stop - self.variances.start > 1)


def sharpness(x: Floats, information: Floats, mean_weight: Figure) -> Floats:
    """(…, parameters): the squared distance from zero, in standard errors with the other parameters held."""
    return np.asarray(x**2 * diagonal(information) / np.expand_dims(mean_weight, -1))


def weak_scales(layout: Layout, sharpness: Floats) -> Mask:
    """(…, scales)"""
    return np.asarray(sharpness[..., layout.scales] < _SHARP)


def any_flat(layout: Layout, sharpness: Floats) -> Mask:
    """Whether some variance is hardly determined, among few enough to search."""
    flat = sharpness[..., layout.scales] < _FLAT
    return np.asarray(flat.any(axis=-1) & _few(weak_scales(layout, sharpness)))


def needs_search(layout: Layout, weak: Mask, uneven: Mask | bool) -> Mask:
    """One variance of even groups has one peak."""
    return np.asarray(weak.any(axis=-1) & (uneven | layout.several_variances))


def needs_ladder(layout: Layout, weak: Mask, uneven: Mask | bool) -> Mask:
    """Otherwise each weak variance is tried at zero alone."""
    return np.asarray(_few(weak) & (uneven | layout.linear))


def _few(weak: Mask) -> Mask:
    return np.asarray(weak.sum(axis=-1) <= _MOST_SCALES)


def with_variances_of(layout: Layout, x: Floats, other: Floats) -> Floats:
    mixed = x.copy()
    mixed[..., layout.variances] = other[..., layout.variances]
    return mixed


def with_scales_at(layout: Layout, x: Floats, value: float) -> Floats:
    """With uncorrelated effects, all of that size."""
    moved = np.where(layout.anchors >= 0, 0.0, x)
    moved[..., layout.scales] = value
    return moved


def at_limit(x: Floats) -> Floats:
    """Zero is stationary for the dispersion, so a climb from here first fits the simpler family."""
    moved = x.copy()
    moved[..., -1] = 0.0
    return moved


def ladder(layout: Layout, x: Floats, scale: int, rungs: Floats) -> Floats:
    """(…, rungs, parameters): x with one scale at each rung."""
    moved = np.repeat(np.where(layout.anchors == scale, 0.0, x)[..., None, :], len(rungs), axis=-2)
    moved[..., scale] = rungs
    return moved


def promising_rungs(layout: Layout, values: Floats, slopes: Floats, theta: Figure, best: Figure) -> Mask:
    """(…, rungs): where to climb from. The best point has this scale at `theta`; an invalid rung's value is NaN."""
    # Zero is stationary, so the sign of a slope there is rounding.
    slopes = np.where(RUNGS > 0, slopes, 0.0)
    chosen = _other_peak(values, slopes, theta, best, -1) | _other_peak(values, slopes, theta, best, 1)
    if layout.linear and len(layout.anchors) > 1:
        # The other parameters are held, so a slice can hide a peak that they would follow to.
        chosen[..., 0] |= theta != 0
        chosen[..., _HIGH_RUNG] = True
    return np.asarray(chosen & np.isfinite(values))


def _other_peak(values: Floats, slopes: Floats, theta: Figure, best: Figure, side: int) -> Mask:
    """On one side of the best point, the highest rung from which the likelihood does not rise towards it."""
    beyond = side * (RUNGS - np.expand_dims(np.abs(theta), -1)) > 0
    follows_rung = np.roll(beyond, side, axis=-1)
    follows_rung[..., 0 if side > 0 else -1] = False
    nearer = np.where(follows_rung, np.roll(values, side, axis=-1), np.expand_dims(best, -1))
    leaving = beyond & np.isfinite(values) & ((side * slopes > 0) | (values > nearer))
    highest = np.where(leaving, values, -np.inf).argmax(axis=-1, keepdims=True)
    return np.asarray(leaving & (np.arange(len(RUNGS)) == highest))


def zero_is_promising(shortfall: Figure, theta: Figure, weak: Mask, uneven: Mask | bool) -> Mask:
    """Without a ladder: whether to climb from a variance of zero, where the log likelihood is `shortfall` lower."""
    return np.asarray((shortfall < WITHIN_REACH * (_few(weak) & uneven)) & (theta != 0))


def distant_starts(
    layout: Layout, x: Floats, sharpness: Floats, uneven: Mask | bool, balanced: Mask | bool
) -> list[tuple[Floats, Mask]]:
    """For small data: starts that no ladder reaches, each with the fits that want it.

    Large variances with little noise can explain what small ones with much noise do. A ladder holds the noise and the
    other variances, so it does not see that peak.
    """
    flat = any_flat(layout, sharpness)
    starts = []
    if layout.several_variances or not layout.linear:
        irregular = np.logical_not(balanced) if layout.several_variances else uneven
        large = with_scales_at(layout, x, 12.0 if layout.linear else 2.0)
        starts.append((large, flat & irregular))
    if layout.has_limit:
        at_zero = (x[..., layout.scales] == 0).any(axis=-1)
        doubtful = np.logical_not(balanced) | at_zero | layout.inflated
        starts.append((at_limit(with_scales_at(layout, x, 1.0)), flat & doubtful & (sharpness[..., -1] < _SHARP)))
    return starts
