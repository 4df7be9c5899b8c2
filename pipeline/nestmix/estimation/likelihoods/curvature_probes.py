"""The information of a generalized model's own objective, from an analytic matrix and a few differences.

The analytic matrix holds the nodes fixed, so it can be off where the quadrature is. Random directions measure by how
much. If that is too much, the likeliest culprits are differenced, and at worst every direction.
Each function here takes a single point.
"""

from collections.abc import Sequence

import numpy as np

from nestmix.arrays import Floats, upper_factor
from nestmix.estimation.search.newton import Axes
from nestmix.estimation.search.surface import Points, Surface

# The matrix's relative error, as a root sum of squares, may be 2e-3, and a standard error is then off by 0.1% at most.
# So many random directions must put it below these, to make that likely.
_ALLOWED = {2: 5e-4, 4: 9e-4}
PROBES = min(_ALLOWED)
# The same, for the largest relative error in any direction. Lanczos steps bring out one that stands alone in a few.
_LARGEST_ERROR, _FEWEST_STEPS = 1.5e-3, 5


def with_columns(surface: Surface, point: Points, matrix: Floats, directions: Floats) -> Floats:
    """An approximate information `matrix` (k, k), corrected along `directions` (k, few) by gradient differences."""
    if not directions.size:
        return matrix
    steps = directions * 2e-6 / np.abs(directions / surface.sizes(point.x)[0][:, None]).max(axis=0)
    return _corrected(matrix, steps, surface.declines(point, steps[None])[0], np.linalg.pinv(steps))


def checked_information(surface: Surface, point: Points, analytic: Floats, suspects: Sequence[Floats]) -> Floats:
    """The information (k, k) at one point: the `analytic` approximation, checked and corrected by differences.

    Each set of `suspects` directions (k, few) is differenced in turn, and random directions measure the error that is
    left. If none leaves it small enough, the gradient is differenced in every direction.
    """
    random = np.random.default_rng(0)
    sizes = surface.sizes(point.x)[0]
    for known in suspects:
        if not np.isfinite(analytic).all() or known.shape[1] + PROBES >= len(analytic):
            break
        # Whitened by the matrix, all errors are relative ones.
        whiten = Axes.of(analytic / surface.scale[point.fits[0]], sizes).whitening
        first = known.shape[1]
        drawn = random.choice([-1.0, 1.0], (len(sizes), max(_ALLOWED)))
        basis, declines = np.linalg.qr(np.hstack([np.linalg.solve(whiten, known), drawn]))[0], known[:, :0]
        for probes, allowed in _ALLOWED.items():
            used = basis[:, : first + probes]
            directions = whiten @ used
            new = directions[:, declines.shape[1] :]
            if new.size:
                lengths = 2e-5 / np.maximum(np.abs(new / sizes[:, None]).max(axis=0), 1)
                declines = np.hstack([declines, surface.declines(point, (new * lengths)[None])[0] / lengths])
            errors = whiten.T @ (declines - analytic @ directions)[:, first:] / surface.scale[point.fits[0]]
            errors -= basis[:, :first] @ (basis[:, :first].T @ errors)
            error = np.sqrt(np.mean(errors**2) * len(sizes) * (len(sizes) - first))
            if error <= allowed or (used.shape[1] == len(sizes) and np.isfinite(error)):
                return _corrected(analytic, directions, declines, used.T @ np.linalg.inv(whiten))
            if not error < 2 * max(_ALLOWED.values()):
                break
    return np.asarray(surface.differenced_information(point, analytic[None], central=False)[0])


def refined_information(surface: Surface, point: Points, analytic: Floats, count: int) -> Floats:
    """The information (k, k) at one point: `analytic`, with its first `count` rows and columns made accurate.

    Lanczos steps on its relative error, a gradient difference each, find the worst directions first. They stop once the
    last few put what is left within bounds, and at worst cover every direction.
    """
    sizes = surface.sizes(point.x)[0]
    axes = Axes.of(analytic / surface.scale[point.fits[0]], sizes)
    # A root of these parameters' covariance, which makes errors relative ones.
    whiten = upper_factor(axes.whitening[:count].T).T
    random = np.random.default_rng(0)
    bounds = list[float]()
    basis, declines, following = np.zeros((count, 0)), np.zeros((count, 0)), np.zeros(count)
    while len(bounds) < count and not (len(bounds) >= _FEWEST_STEPS and max(bounds[-3:]) <= _LARGEST_ERROR):
        # The random part keeps the search going where the steps have found all that their start leads to.
        following = following + 1e-2 * _LARGEST_ERROR * random.normal(size=count) / np.sqrt(count)
        basis = np.column_stack([basis, np.linalg.qr(np.column_stack([basis, following]))[0][:, -1]])
        direction = whiten @ basis[:, -1]
        length = 2e-5 / max(np.abs(direction / sizes[:count]).max(), 1)
        step = np.pad(direction * length, (0, len(analytic) - count))
        declines = np.hstack([declines, surface.declines(point, step[None, :, None])[0, :count] / length])
        error = whiten.T @ (declines[:, -1] - analytic[:count, :count] @ direction) / surface.scale[point.fits[0]]
        following = error - basis @ (basis.T @ error)
        bounds.append(abs(error @ basis[:, -1]) + 2 * np.linalg.norm(following))
        if not np.isfinite(bounds[-1]):
            return np.full(analytic.shape, np.nan)
    refined = analytic.copy()
    duals = np.asarray(np.linalg.solve(whiten.T, basis).T, np.float64)
    refined[:count, :count] = _corrected(analytic[:count, :count], whiten @ basis, declines, duals)
    return refined


def _corrected(matrix: Floats, steps: Floats, declines: Floats, duals: Floats) -> Floats:
    """The symmetric update of `matrix` (k, k) after which matrix·steps = declines (k, few). duals·steps must be I."""
    errors = declines - matrix @ steps
    along = steps.T @ errors
    change = errors @ duals
    return np.asarray(matrix + change + change.T - duals.T @ ((along + along.T) / 2) @ duals)
