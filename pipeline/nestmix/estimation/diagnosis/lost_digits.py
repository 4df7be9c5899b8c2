"""Whether a linear fit with coded factors has kept enough digits, which depends on the variances that it found.

For coded columns, X′V⁻¹X is a difference of cross products. It is small beside them where a column varies only between
groups of a large variance. Dense columns go through each group's QR factor instead, and lose nothing there.
"""

from dataclasses import replace

import numpy as np

from nestmix.design.working_columns import Mixing
from nestmix.estimation.batch import Batch
from nestmix.estimation.likelihoods.likelihood import Likelihood
from nestmix.estimation.likelihoods.linear import LinearLikelihood, Solution
from nestmix.estimation.preparation.conditioning import dense_columns
from nestmix.estimation.search.optimizer import Optima

# Seven digits are then left. A search that failed is repeated on less suspicion, since rounding may have stopped it.
_MOST_MAGNIFIED, _MOST_AFTER_FAILURE = 1e9, 1e5


def in_dense_columns(likelihood: Likelihood, optimum: Optima) -> Batch | None:
    """The batch of one with its factors as dense columns, if as codes they lose too many digits here; else None."""
    batch, model = likelihood.batch, likelihood.model
    if not (isinstance(likelihood, LinearLikelihood) and model.working.coded.terms):
        return None
    solution = Solution.at(optimum.points)
    total_weight = batch.censuses.weights[-1, 0]
    # The rounding of the information is relative to itself, and that of the log likelihood is absolute.
    of_information = solution.root[0] * np.sqrt(total_weight)
    of_likelihood = solution.gamma[0] / solution.sigma[0] * np.sqrt(total_weight / batch.mean_weight[0])
    magnification = model.mixing.magnification(np.column_stack([of_information, of_likelihood]))
    if magnification <= (_MOST_AFTER_FAILURE if optimum.failed[0] else _MOST_MAGNIFIED):
        return None
    working = dense_columns(model.design, model.parameters.basis)
    return replace(batch, models=replace(batch.models, first=replace(model, working=working, mixing=Mixing())))
