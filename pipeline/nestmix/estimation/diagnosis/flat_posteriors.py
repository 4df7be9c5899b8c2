"""Groups whose posterior is flat at its top, where nodes that follow the curvature lie far too wide.

Under zero inflation, a group with only zeros either has sure zeros or a very low mean. Where those two peaks merge, the
curvature vanishes, and the likelihood by Laplace's method or mcaghermite has a false spike that draws the search. Any
family whose log density is not concave in η can do the same, as truncated counts do in a group of ones.
"""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.estimation.batch import Batch
from nestmix.estimation.likelihoods.generalized import GeneralizedLikelihood, NestedGeneralized
from nestmix.estimation.likelihoods.likelihood import LevelEffects, Likelihood
from nestmix.estimation.search.optimizer import Optima
from nestmix.estimation.search.surface import Points
from nestmix.likeness import alone
from nestmix.model.families.zero_modified import ZeroModified
from nestmix.spec.schema import Integration

# A posterior's variance by its curvature, over the prior's. With a concave likelihood it is never above 1.
_TOO_WIDE = 2.5


def can_spike(likelihood: Likelihood) -> bool:
    """Whether the likelihood can be unbounded, so that a higher point that is no maximum means nothing."""
    return (
        isinstance(likelihood, GeneralizedLikelihood)
        and not likelihood.parameters.family.concave
        and bool(likelihood.random.covariances)
        and likelihood.rule.method in ("laplace", "mcaghermite")
    )


def _often_spikes(likelihood: Likelihood) -> bool:
    """Whether every fit is worth the pass over the rows that looks for flat posteriors."""
    return can_spike(likelihood) and isinstance(likelihood.parameters.family, ZeroModified)


def has_flat_posteriors(likelihood: Likelihood, point: Points) -> bool:
    if not (isinstance(likelihood, GeneralizedLikelihood) and can_spike(likelihood) and likelihood.random.path):
        return False
    priors = (likelihood.request(point.x[0]).factor ** 2).sum(axis=1)
    return bool(likelihood.executor.reduce(_count_wide, likelihood.effects(point).nested, priors))


def is_false_peak(likelihood: Likelihood, point: Points) -> bool:
    """Whether to pass over a higher point. One that `by_moments` can fit again is followed."""
    return not _may_change_method(likelihood) and has_flat_posteriors(likelihood, point)


def _may_change_method(likelihood: Likelihood) -> bool:
    asked = likelihood.model.spec.integration or Integration()
    open_choice = isinstance(likelihood, NestedGeneralized) and not asked.method and min(likelihood.rule.points) >= 3
    return open_choice and _often_spikes(likelihood)


def _count_wide(chunks: list[LevelEffects], priors: Floats) -> int:
    count = 0
    for levels in chunks:
        variances = (own for _, covariances in levels for own in np.einsum("aag->ag", covariances))
        count += sum(int((~(own <= _TOO_WIDE * prior)).sum()) for own, prior in zip(variances, priors, strict=True))
    return count


def by_moments(likelihood: Likelihood, points: Points) -> Batch | None:
    """The batch under mvaghermite, if it needs that and its spec leaves the choice open."""
    if not _may_change_method(likelihood):
        return None
    if not alone(np.array([has_flat_posteriors(likelihood, point) for point in points.singly()])):
        return None
    model = likelihood.model
    integration = (model.spec.integration or Integration()).model_copy(update={"method": "mvaghermite"})
    spec = model.spec.model_copy(update={"integration": integration})
    return replace(likelihood.batch, models=replace(likelihood.batch.models, first=replace(model, spec=spec)))


def flat_posterior_notes(asked: Batch, likelihood: Likelihood, optima: Optima) -> list[list[str]]:
    inflated = likelihood.parameters.family.inflation
    cause = "Some groups' posteriors are flat at the top"
    if inflated:
        cause = "Some groups' zeros may be sure or come from a low mean, so their posteriors are flat at the top"
    if asked.model.spec.integration != likelihood.model.spec.integration:
        return [[f"{cause}. The integration therefore uses mvaghermite, which does not go by the curvature there."]]
    cure = "Use 'integration: {method: mvaghermite}'."
    if not likelihood.model.structure.as_declared().nested:
        cure = "Make the crossed factor a fixed term and leave 'integration' out"
        cure += ", or fit a hurdle model." if inflated else "."
    notes: list[list[str]] = [[]] * len(optima)
    for fit in np.flatnonzero(optima.failed | _often_spikes(likelihood)):
        if has_flat_posteriors(likelihood, optima.points[np.array([fit])]):
            notes[fit] = [
                f"{cause}. This integration goes by the curvature there, and overstates the likelihood. {cure}"
            ]
    return notes
