"""The EM algorithm's step for a linear model."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.estimation.likelihoods.linear import LinearLikelihood, Solution
from nestmix.estimation.search.surface import Points
from nestmix.model.structure import Placement


def em_iterates(likelihood: LinearLikelihood, points: Points) -> Floats:
    """The parameters (points, k) after one EM step of a linear model from each point.

    The step is the gradient times the inverse of the complete-data information, (groups/2)·tr(Σ⁻¹·∂Σ·Σ⁻¹·∂Σ), and is
    taken in Σ.
    """
    random = likelihood.random
    x = points.x.copy()
    factors = random.factors(x[:, : random.count])
    copies = _copies(likelihood)
    for block, (covariance, span) in enumerate(zip(random.covariances, random.spans, strict=True)):
        factor = factors.values[block]
        sigma = factor @ factor.mT
        half = factors.tangents[block][:, span] @ factor.mT[:, None]
        tangents = half + half.mT
        relative = np.linalg.pinv(sigma, hermitian=True)[:, None] @ tangents
        count = copies[block][likelihood.samples[points.fits]]
        complete = count[:, None, None] / 2 * np.einsum("fkab,flba->fkl", relative, relative)
        step = np.einsum("fkl,fl->fk", np.linalg.pinv(complete, hermitian=True), points.gradient[:, span])
        theta = np.array([covariance.parameters(moved) for moved in sigma + np.einsum("fk,fkab->fab", step, tangents)])
        x[:, span] = np.where((x[:, span] == 0) & (np.abs(theta) < 1e-7), 0.0, theta)
    x[:, random.count :] += points.gradient[:, random.count :] / (2 * Solution.at(points).freedom[:, None])
    return x


def _copies(likelihood: LinearLikelihood) -> dict[int, Floats]:
    """By random block, how many independent sets of its effects each sample has, counting the groups' weights."""
    censuses = likelihood.batch.censuses
    structure = likelihood.model.structure.as_declared()

    def in_a_group(placement: Placement) -> Floats | float:
        """How many independent sets of a block's effects one group has: one for each level of its factor, or 1."""
        return censuses.widths[placement.block].greatest if placement.keys and not placement.joint else 1.0

    copies = {
        placement.block: in_a_group(placement) * np.ones(len(likelihood.batch)) for placement in structure.crossed
    }
    for level, weight in zip(structure.levels, censuses.weights, strict=False):
        copies |= {placement.block: in_a_group(placement) * weight for placement in level.placements}
    return copies
