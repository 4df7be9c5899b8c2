"""A residual structure's likelihood is flat near its edges, so a search that ends there needs a second look."""

import numpy as np

from nestmix.estimation.likelihoods.likelihood import Likelihood
from nestmix.estimation.search.newton import Axes
from nestmix.estimation.search.optimizer import Optima
from nestmix.estimation.search.surface import Points


def residual_starts(likelihood: Likelihood, best: Points, reach: float) -> list[Points]:
    """Further starts for the residual structure's parameters, whose ℓ is within `reach` of each `best` point's.

    Where the best point is at an edge of the structure's range, every valid start is kept.
    """
    if not likelihood.random.residual:
        return []
    alternatives, at_edge = [], []
    for fit, x in zip(best.fits.tolist(), best.x, strict=True):
        random = likelihood.random_of(fit)
        alternatives.append(random.other_starts(x, 0))
        at_edge.append(bool(alternatives[-1] and random.residual and random.residual.limits(x[random.residual_span])))
    places = np.repeat(np.arange(len(best)), list(map(len, alternatives)))
    if not len(places):
        return []
    starts = likelihood.evaluate(best.fits[places], np.array([x for of_fit in alternatives for x in of_fit]))
    least = np.where(at_edge, -np.inf, best.value - reach * likelihood.scale[best.fits])
    return [starts[starts.height > least[places]]]


def residual_limits(likelihood: Likelihood, optima: Optima, fit: int) -> list[str]:
    """Describe the boundaries that a fit's residual structure has reached, allowing for its standard errors."""
    random = likelihood.random_of(int(optima.points.fits[fit]))
    x = optima.points.x[[fit]]
    errors = None
    # Standard errors can only clear an edge.
    if not (random.residual and random.residual.limits(x[0, random.residual_span])):
        return []
    information = optima.information[fit] / likelihood.scale[optima.points.fits[fit]]
    if not optima.failures[fit] and np.isfinite(information).all():
        whitening = Axes.of(information, likelihood.sizes(x)[0]).whitening
        errors = np.linalg.norm(whitening[random.residual_span], axis=1)
    return random.residual.limits(x[0, random.residual_span], errors)
