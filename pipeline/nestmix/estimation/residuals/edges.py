"""A residual structure's likelihood is flat near its edges, so a search that ends there needs a second look."""

import numpy as np

from nestmix.estimation.likelihoods.likelihood import Likelihood
from nestmix.estimation.search.newton import Axes
from nestmix.estimation.search.optimizer import Optima
from nestmix.estimation.search.surface import Points


def residual_starts(likelihood: Likelihood, best: Points, reach: float) -> list[Points]:
    """The structure's other starts within `reach` of each best log likelihood. From an edge, all are worth a climb."""
    if not likelihood.random.residual:
        return []
    randoms, others, at_edge = map(likelihood.random_of, best.fits.tolist()), [], []
    for random, x in zip(randoms, best.x, strict=True):
        others.append(random.other_starts(x, 0))
        at_edge.append(bool(others[-1] and random.residual and random.residual.limits(x[random.residual_span])))
    if not len(places := np.repeat(np.arange(len(best)), list(map(len, others)))):
        return []
    starts = likelihood.evaluate(best.fits[places], np.array([x for of_fit in others for x in of_fit]))
    least = np.where(at_edge, -np.inf, best.value - reach * likelihood.scale[best.fits])
    return [starts[starts.height > least[places]]]


def residual_limits(likelihood: Likelihood, optima: Optima, fit: int) -> list[str]:
    """The edges at which a fit's structure lies. At a maximum, the standard errors tell which scales have vanished."""
    random, x, errors = likelihood.random_of(int(optima.points.fits[fit])), optima.points.x[[fit]], None
    # Standard errors can only clear an edge.
    if not (random.residual and random.residual.limits(x[0, random.residual_span])):
        return []
    information = optima.information[fit] / likelihood.scale[optima.points.fits[fit]]
    if not optima.failures[fit] and np.isfinite(information).all():
        whitening = Axes.of(information, likelihood.sizes(x)[0]).whitening
        errors = np.linalg.norm(whitening[random.residual_span], axis=1)
    return random.residual.limits(x[0, random.residual_span], errors)
