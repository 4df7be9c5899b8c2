"""Further starts for a residual structure, whose likelihood is flat near its edges and can have a second peak."""

import numpy as np

from nestmix.estimation.further_starts import WITHIN_REACH
from nestmix.estimation.likelihood import Likelihood
from nestmix.estimation.surface import Points


def residual_starts(likelihood: Likelihood, best: Points) -> list[Points]:
    """Those within reach of each best log likelihood. From an edge, all are worth a climb."""
    random = likelihood.random
    if not random.residual:
        return []
    others = [random.other_starts(x, 0) for x in best.x]
    if not len(places := np.repeat(np.arange(len(best)), list(map(len, others)))):
        return []
    starts = likelihood.evaluate(best.fits[places], np.array([x for of_fit in others for x in of_fit]))
    at_edge = np.array([bool(random.residual.limits(x[random.residual_span])) for x in best.x])
    least = np.where(at_edge, -np.inf, best.value - WITHIN_REACH * likelihood.scale[best.fits])
    return [starts[starts.height > least[places]]]
