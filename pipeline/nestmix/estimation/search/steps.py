"""The ways in which searches move. Each returns the points reached, and which searches moved; the others stay."""

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.estimation.search import newton
from nestmix.estimation.search.surface import Points, Surface

_MOST_SHORTENINGS = 25
_SADDLE_STEPS = np.array([1, -1, 0.25, 0.05, 0.01])


def value_noise(surface: Surface, points: Points) -> Floats:
    """For each point, how much of its log likelihood may be rounding, or noise from the iterative solver's probes."""
    return 1e-12 * np.abs(points.value) + 1e-9 * surface.scale[points.fits] + points.noise / 100


def line_searches(surface: Surface, points: Points, steps: Floats) -> tuple[Points, Mask]:
    """Backtrack along `steps` (points, k) until ℓ rises enough. Returns the points reached, and which moved."""
    steps = newton.bounded(steps, surface.sizes(points.x))
    noise = value_noise(surface, points)
    reached = points.copy()
    moved = np.zeros(len(points), bool)
    trying = np.arange(len(points))
    for _ in range(_MOST_SHORTENINGS):
        fits, step = points.fits[trying], steps[trying]
        trial = surface.evaluate(fits, points.x[trying] + step)
        slope = np.vecdot(step, points.gradient[trying])
        gain = trial.value - points.value[trying]
        accepted = trial.valid & newton.progressed(gain, slope, np.vecdot(step, trial.gradient), noise[trying])
        reached[trying[accepted]] = trial[accepted]
        moved[trying] = accepted
        steps[trying] *= newton.shortening(gain, slope, trial.valid)[:, None]
        trying = trying[~accepted & (slope >= 1e-13 * surface.scale[fits])]
        if not len(trying):
            break
    return reached, moved


def highest_of(surface: Surface, points: Points, candidates: Floats, to_beat: Floats) -> tuple[Points, Mask]:
    """Move each point to the highest of its `candidates` (points, several, k), if ℓ there is above `to_beat`.

    Returns the points reached, and which moved.
    """
    heights = surface.probed(points.fits, candidates)[0]
    reached = points.copy()
    higher = np.asarray(heights.max(axis=1) > to_beat)
    if higher.any():
        places = np.flatnonzero(higher)
        reached[places] = surface.evaluate(points.fits[places], candidates[places, heights[places].argmax(axis=1)])
    return reached, higher


def leave_saddles(surface: Surface, points: Points, directions: Floats) -> tuple[Points, Mask]:
    """Try several steps along `directions` (points, k), in which ℓ curves upward, and move to the highest.

    A variance of zero is always stationary, but need not be a maximum. Returns the points reached, and which moved.
    """
    steps = newton.bounded(directions, surface.sizes(points.x))
    candidates = points.x[:, None] + _SADDLE_STEPS[:, None] * steps[:, None]
    return highest_of(surface, points, candidates, points.value + 10 * value_noise(surface, points))


def em_steps(surface: Surface, points: Points, iterates: Floats, steps: Floats, exact: Mask) -> tuple[Points, Mask]:
    """Move the points to their EM `iterates` (points, k). Returns the points reached, and which moved.

    At a boundary, Newton's `steps` (points, k) help where they come from an `exact` Hessian.
    """
    reached = points.copy()
    moved = np.zeros(len(points), bool)

    # EM never reaches a boundary, so one that Newton's step points to is tried directly.
    vanishing = (np.abs(points.x + steps) < 0.75 * np.abs(points.x)) & surface.scales & exact[:, None]
    if vanishing.any():
        places = np.flatnonzero(vanishing.any(axis=1))
        trial = surface.evaluate(points.fits[places], np.where(vanishing, 0.0, iterates)[places])
        moved[places] = trial.height > points.value[places]
        reached[np.flatnonzero(moved)] = trial[moved[places]]

    # Nor can EM turn the range of a singular matrix.
    on_boundary = exact & ~moved & (points.x[:, surface.scales] == 0).any(axis=1)
    plain = np.flatnonzero(~moved & ~on_boundary)
    if on_boundary.any():
        places = np.flatnonzero(on_boundary)
        reached[places], moved[places] = line_searches(surface, points[places], steps[places])
    if len(plain):
        trial = surface.evaluate(points.fits[plain], iterates[plain])
        moved[plain] = trial.valid
        reached[plain[trial.valid]] = trial[trial.valid]
    return reached, moved
