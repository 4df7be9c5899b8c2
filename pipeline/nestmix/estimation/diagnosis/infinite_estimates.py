"""Estimates that lie at infinity: coefficients under separation, a zero inflation of 0 or 1, and an infinite φ.

The likelihood levels off on the way there, so the search ends at large finite values, which give the limit's likelihood
and predictions. How much information is left there depends on the rows and their weights. The shape does not: within a
small fraction of a standard error a maximum is a parabola, and a plateau has a cliff on one side.
"""

import numpy as np

from nestmix.arrays import Floats, Ints, Mask
from nestmix.estimation.likelihoods.likelihood import Likelihood
from nestmix.estimation.search.newton import Figure
from nestmix.estimation.search.optimizer import Optima
from nestmix.estimation.search.surface import Points
from nestmix.model.families.inflated import Inflated
from nestmix.model.parameters import Parameters

# For a constant inflation, the information is about the χ² of the test that it is zero.
_GONE = 1e-4
# Information below this is lost in rounding, and gives no length for a probe.
_NO_INFORMATION = 1e-10
# Where more directions than this are in doubt, those below `_GONE` are taken as flat without a probe.
_MOST_PROBED = 10
# A parabola's slope changes as its curvature says. This factor leaves room for an inexact Hessian.
_OFF_PARABOLA = 25


def probe_length(tolerance: float) -> float:
    """In standard errors. From a plateau on which the search has converged, that is well over the cliff."""
    return float(np.clip(10 * np.sqrt(tolerance), 3e-3, 0.1))


def doubtful_information(rows: Ints, tolerance: float) -> Floats:
    """With more, a probe moves no row's η by 1, since a unit step in orthonormal columns moves none by over √rows."""
    return np.asarray(np.maximum(probe_length(tolerance) ** 2 * rows, _GONE))


def is_plateau(declines: Floats, expected: Figure) -> Mask:
    """`declines` (2, …) is the fall in the slope along a step and along its opposite; NaN where that is not valid."""
    steeper = declines.max(axis=0) / expected
    return np.asarray(~((steeper > 1 / _OFF_PARABOLA) & (steeper < _OFF_PARABOLA)))


def locations(parameters: Parameters) -> Mask:
    """The coefficients and the cutpoints, in the parameter vector."""
    places = np.zeros(parameters.count, bool)
    places[parameters.spans[0]] = True
    places[parameters.spans[2]] = parameters.family.auxiliary_kind == "cutpoint"
    return places


def inflation_places(parameters: Parameters) -> Mask:
    places = np.zeros(parameters.count, bool)
    places[parameters.spans[2]][: parameters.family.inflation] = True
    return places


def find_flat_directions(likelihood: Likelihood, optima: Optima) -> list[int]:
    """Give converged optima the directions in which they level off. Returns the fits that have any."""
    parameters, levelled = likelihood.parameters, dict[int, Floats]()
    fits = np.flatnonzero(~optima.failed & np.isfinite(optima.information).all(axis=(1, 2)))
    doubt = doubtful_information(
        likelihood.batch.rows[likelihood.samples[fits]], likelihood.model.spec.optimizer.tolerance
    )
    for places, least in ((locations(parameters), _NO_INFORMATION), (inflation_places(parameters), _GONE)):
        information = optima.information[np.ix_(fits, places, places)] / likelihood.scale[fits, None, None]
        values, vectors = np.linalg.eigh(information)
        doubtful = values < np.expand_dims(doubt, -1)
        for place in np.flatnonzero(doubtful.any(axis=1)).tolist():
            fit, directions = int(fits[place]), np.zeros((len(places), np.count_nonzero(doubtful[place])))
            directions[places] = vectors[place][:, doubtful[place]]
            flat = _are_flat(
                likelihood, optima.points[fits[[place]]], directions, values[place, doubtful[place]], least
            )
            if flat.any():
                levelled[fit] = np.hstack([levelled.get(fit, directions[:, :0]), directions[:, flat]])
    for fit, directions in levelled.items():
        optima.flat[fit] = directions
    return list(levelled)


def _are_flat(likelihood: Likelihood, point: Points, directions: Floats, information: Floats, least: float) -> Mask:
    """For orthonormal columns that have this information at a single point. Below `least` it needs no probe."""
    flat = information < (least if len(information) <= _MOST_PROBED else _GONE)
    if not flat.all():
        length = probe_length(likelihood.model.spec.optimizer.tolerance)
        ahead = (directions[:, ~flat] * length / np.sqrt(information[~flat])).T
        steps = np.concatenate([ahead, -ahead])
        (heights,), (gradients,) = likelihood.probed(point.fits, (point.x + steps)[None])
        declines = np.where(np.isfinite(heights), np.vecdot(point.gradient - gradients, steps), np.nan)
        flat[~flat] = is_plateau(declines.reshape(2, -1), length**2 * likelihood.scale[point.fits[0]])
    return flat


def _flat_within(optima: Optima, fit: int, places: Mask) -> Floats:
    if (flat := optima.flat[fit]) is None:
        return np.zeros((len(places), 0))
    return flat[:, flat[places].any(axis=0)]


def unbounded_directions(likelihood: Likelihood, optima: Optima, fit: int) -> Floats:
    """Of a judged optimum: those in which coefficients and cutpoints run off."""
    return _flat_within(optima, fit, locations(likelihood.parameters))


def weak_directions(parameters: Parameters, information: Floats, least: float) -> Floats:
    """Orthonormal columns over the whole vector. The last rows of `information` are the auxiliary parameters'."""
    family = parameters.family
    first = len(information) - len(family.auxiliary)
    own = information[first:, first:][: family.inflation, : family.inflation]
    if not (family.inflation and np.isfinite(own).all()):
        return np.zeros((parameters.count, 0))
    values, vectors = np.linalg.eigh(own)
    before = parameters.count - len(family.auxiliary)
    return np.pad(vectors[:, values < least], ((before, len(family.auxiliary) - family.inflation), (0, 0)))


def fading_inflation(likelihood: Likelihood, optima: Optima, search: int) -> Floats:
    """The directions in which the inflation may have gone to its boundary, by the information alone."""
    fit = optima.points.fits[search]
    least = doubtful_information(
        likelihood.batch.rows[likelihood.samples[fit]], likelihood.model.spec.optimizer.tolerance
    )
    return weak_directions(likelihood.parameters, optima.information[search], float(least * likelihood.scale[fit]))


def infinite_directions(likelihood: Likelihood, optima: Optima, fit: int) -> Floats:
    """Of a judged optimum: those in which the inflation has gone to its boundary."""
    directions = _flat_within(optima, fit, inflation_places(likelihood.parameters))
    return directions[:, :0] if optima.failures[fit] else directions


def brought_back(parameters: Parameters, x: Floats, directions: Floats) -> Floats:
    """With the inflation at its first value along these directions, since a search could not leave the boundary."""
    if not (directions.size and isinstance(family := parameters.family, Inflated)):
        return x
    first = np.pad(family.first, (parameters.count - len(family.auxiliary), len(family.counts.auxiliary)))
    return x + directions @ ((first - x) @ directions)


def infinite_estimates(likelihood: Likelihood, optima: Optima) -> Mask:
    """(fits, estimates): those that stand for an infinity, or that such an estimate leaves without effect."""
    family = likelihood.parameters.family
    infinite = np.zeros((len(optima), len(likelihood.parameters.reported)), bool)
    for fit in range(len(optima)) if family.inflation else ():
        infinite[fit] = _moved_by_inflation(likelihood, optima, fit)
    if family.reciprocal:
        infinite[:, -1] = optima.points.x[:, -1] == 0
    return infinite


def _moved_by_inflation(likelihood: Likelihood, optima: Optima, fit: int) -> Mask:
    slopes = likelihood.parameters.jacobian(optima.points.x[fit])
    along = np.linalg.norm(slopes @ infinite_directions(likelihood, optima, fit), axis=1)
    return np.asarray(along > 1e-3 * np.linalg.norm(slopes, axis=1))


def inflation_notes(likelihood: Likelihood, optima: Optima, fit: int) -> list[str]:
    if not infinite_directions(likelihood, optima, fit).size:
        return []
    names = ", ".join(np.array(likelihood.parameters.names)[_moved_by_inflation(likelihood, optima, fit)])
    share = "zero" if likelihood.parameters.family.inflation == 1 else "0 or 1 in some or all rows"
    return [
        f"Boundary: the share of sure zeros is {share}, so there is no finite estimate of {names}. The values shown "
        "give the limit's likelihood and predictions, and have no errors."
    ]
