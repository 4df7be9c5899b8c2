"""The EM algorithm's step for a linear model."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.estimation.likelihoods.linear import LinearLikelihood, Solution
from nestmix.estimation.search.surface import Points
from nestmix.model.structure import Placement


def em_iterates(likelihood: LinearLikelihood, points: Points) -> Floats:
    """EM's update is the gradient times the inverse of the complete data's information, taken in Σ."""
    random, x = likelihood.random, points.x.copy()
    factors, copies = random.factors(x[:, : random.count]), _copies(likelihood)
    for block, (covariance, span) in enumerate(zip(random.covariances, random.spans, strict=True)):
        factor = factors.values[block]
        sigma, half = factor @ factor.mT, factors.tangents[block][:, span] @ factor.mT[:, None]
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
    """For each block, how many sets of its effects each sample has."""
    censuses, structure = likelihood.batch.censuses, likelihood.model.structure.as_declared()

    def in_a_group(item: Placement) -> Floats | float:
        return censuses.widths[item.block].greatest if item.keys and not item.joint else 1.0

    copies = {item.block: in_a_group(item) * np.ones(len(likelihood.batch)) for item in structure.crossed}
    for level, weight in zip(structure.levels, censuses.weights, strict=False):
        copies |= {item.block: in_a_group(item) * weight for item in level.placements}
    return copies
