"""Further starts for a residual structure, whose likelihood is flat near its edges and can have a second peak."""

from nestmix.estimation.likelihood import Likelihood
from nestmix.estimation.optimizer import Point, Search, Trial


def residual_starts(likelihood: Likelihood, best: Point, reach: float) -> Search[list[Point]]:
    """Those within `reach` of the best log likelihood. From an edge, all are worth a climb."""
    random = likelihood.random
    if not (random.residual and (others := random.other_starts(best.x, 0))):
        return []
    at_edge = random.residual.limits(best.x[random.residual_span])
    points = yield [Trial(x) for x in others]
    return [point for point in points if point.valid and (at_edge or point.value > best.value - reach)]
