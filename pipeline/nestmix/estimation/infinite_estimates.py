"""Estimates that lie at infinity: coefficients under separation, a zero inflation of 0 or 1, and an infinite φ.

The likelihood levels off on the way there, so the search ends at large finite values, which give the limit's likelihood
and predictions. How much information is left there depends on the rows and their weights. The shape does not: within a
small fraction of a standard error a maximum is a parabola, and a plateau has a cliff on one side.
"""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.estimation.likelihood import Likelihood
from nestmix.estimation.newton import Figure
from nestmix.estimation.optimizer import Optimum, Search, Trial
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


def doubtful_information(rows: Figure, tolerance: float) -> Figure:
    """With more, a probe moves no row's η by 1, since a unit step in orthonormal columns moves none by over √rows."""
    return np.maximum(probe_length(tolerance) ** 2 * rows, _GONE)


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


def with_flat_directions(likelihood: Likelihood, optimum: Optimum) -> Search[Optimum]:
    """A generalized model's optimum, with the directions in which its likelihood has levelled off."""
    parameters = likelihood.parameters
    coefficients = yield from _flat_among(likelihood, optimum, locations(parameters), _NO_INFORMATION)
    inflation = yield from _flat_among(likelihood, optimum, inflation_places(parameters), _GONE)
    return replace(optimum, flat=np.hstack([coefficients, inflation]))


def _flat_among(likelihood: Likelihood, optimum: Optimum, places: Mask, least: float) -> Search[Floats]:
    """Orthonormal columns over the whole vector. Information below `least` needs no probe."""
    point, weight = optimum.point, likelihood.problem.mean_weight
    tolerance = likelihood.model.spec.optimizer.tolerance
    information = optimum.information[np.ix_(places, places)] / weight
    if not (places.any() and np.isfinite(information).all()):
        return np.zeros((len(places), 0))
    values, vectors = np.linalg.eigh(information)
    doubtful = values < doubtful_information(likelihood.problem.rows, tolerance)
    values = values[doubtful]
    directions = np.zeros((len(places), len(values)))
    directions[places] = vectors[:, doubtful]
    flat = values < (least if len(values) <= _MOST_PROBED else _GONE)
    if not flat.all():
        length = probe_length(tolerance)
        ahead = (directions[:, ~flat] * length / np.sqrt(values[~flat])).T
        steps = np.concatenate([ahead, -ahead])
        probes = yield [Trial(point.x + step, True) for step in steps]
        gradients = np.array([probe.gradient + (0.0 if probe.valid else np.nan) for probe in probes])
        declines = np.einsum("sp,sp->s", point.gradient - gradients, steps)
        flat[~flat] = is_plateau(declines.reshape(2, -1), length**2 * weight)
    return directions[:, flat]


def _flat_within(optimum: Optimum, places: Mask) -> Floats:
    if optimum.flat is None:
        return np.zeros((len(places), 0))
    return optimum.flat[:, optimum.flat[places].any(axis=0)]


def unbounded_directions(likelihood: Likelihood, optimum: Optimum) -> Floats:
    """Of a judged optimum: those in which coefficients and cutpoints run off."""
    return _flat_within(optimum, locations(likelihood.parameters))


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


def fading_inflation(likelihood: Likelihood, optimum: Optimum) -> Floats:
    """The directions in which the inflation may have gone to its boundary, by the information alone."""
    problem = likelihood.problem
    least = doubtful_information(problem.rows, likelihood.model.spec.optimizer.tolerance) * problem.mean_weight
    return weak_directions(likelihood.parameters, optimum.information, float(least))


def infinite_directions(likelihood: Likelihood, optimum: Optimum) -> Floats:
    """Of a judged optimum: those in which the inflation has gone to its boundary."""
    directions = _flat_within(optimum, inflation_places(likelihood.parameters))
    return directions[:, :0] if optimum.failure else directions


def brought_back(parameters: Parameters, x: Floats, directions: Floats) -> Floats:
    """With the inflation at its first value along these directions, since a search could not leave the boundary."""
    if not (directions.size and isinstance(family := parameters.family, Inflated)):
        return x
    first = np.pad(family.first, (parameters.count - len(family.auxiliary), len(family.counts.auxiliary)))
    return x + directions @ ((first - x) @ directions)


def infinite_estimates(likelihood: Likelihood, optimum: Optimum) -> Mask:
    """The reported estimates that stand for an infinity, or that such an estimate leaves without effect."""
    parameters, directions = likelihood.parameters, infinite_directions(likelihood, optimum)
    found = np.zeros(len(parameters.reported), bool)
    if directions.size:
        slopes = parameters.jacobian(optimum.point.x)
        found = np.linalg.norm(slopes @ directions, axis=1) > 1e-3 * np.linalg.norm(slopes, axis=1)
    if parameters.family.reciprocal:
        found[-1] = optimum.point.x[-1] == 0
    return found


def inflation_notes(likelihood: Likelihood, optimum: Optimum) -> list[str]:
    if not infinite_directions(likelihood, optimum).size:
        return []
    names = ", ".join(np.array(likelihood.parameters.names)[infinite_estimates(likelihood, optimum)])
    inflation = likelihood.parameters.split(optimum.point.x)[2][: likelihood.parameters.family.inflation]
    share = "zero" if len(inflation) == 1 else "0 or 1 in some or all rows"
    return [
        f"Boundary: the share of sure zeros is {share}, so there is no finite estimate of {names}. The values shown "
        "give the limit's likelihood and predictions, and have no errors."
    ]
