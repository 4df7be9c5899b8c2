"""Whether the point where a search ended counts as a maximum."""

from dataclasses import replace

import numpy as np

from nestmix.estimation.generalized_likelihood import GeneralizedLikelihood
from nestmix.estimation.infinite_estimates import locations, unbounded_directions, with_flat_directions
from nestmix.estimation.likelihood import Likelihood
from nestmix.estimation.optimizer import Optimum, Search

# The residual variance is searched as a logarithm, whose information vanishes on the way to zero.
LEAST_RESIDUAL_INFORMATION = 1e-4
_UNSETTLED = "the inner search of some groups did not settle; raise 'integration.iterations' or 'integration.points'"


def judged(likelihood: Likelihood, optimum: Optimum) -> Search[Optimum]:
    """A generalized model's optimum does not count if its modes are unsettled or a parameter runs off."""
    if not isinstance(likelihood, GeneralizedLikelihood):
        return optimum
    family, auxiliary = likelihood.parameters.family, likelihood.parameters.split(optimum.point.x)[2]
    if failure := family.runaway(family.report(auxiliary), not optimum.failure) or optimum.failure:
        return replace(optimum, failure=failure)
    if optimum.point.detail:
        return replace(optimum, failure=_UNSETTLED)
    optimum = yield from with_flat_directions(likelihood, optimum)
    if (names := unbounded_coefficients(likelihood, optimum)) and not likelihood.model.spec.asis:
        reason = f"the likelihood has no maximum in {', '.join(names)}, which together predict some responses perfectly"
        return replace(optimum, failure=reason)
    least = LEAST_RESIDUAL_INFORMATION * likelihood.problem.mean_weight
    if family.auxiliary_kind == "residual" and abs(optimum.information[-1, -1]) < least:
        return replace(optimum, failure="var(Residual) runs to zero, so the random effects alone fit the response")
    return optimum


def unbounded_coefficients(likelihood: Likelihood, optimum: Optimum) -> list[str]:
    """Of a judged optimum. Cutpoints count too: they run off with the coefficients, as an intercept would."""
    parameters, directions = likelihood.parameters, unbounded_directions(likelihood, optimum)
    if not directions.size:
        return []
    slopes = parameters.jacobian(optimum.point.x)
    along_flat = np.linalg.norm(slopes @ directions, axis=1)
    along_any = np.linalg.norm(slopes[:, locations(parameters)], axis=1)
    # A contrast of one row with all the others has 1/√rows of its length in the others.
    least_share = min(0.02, 0.5 / np.sqrt(likelihood.problem.rows))
    runs_off = along_flat > least_share * along_any
    return [name for name, unbounded in zip(parameters.names, runs_off, strict=True) if unbounded]
