"""Kenward and Roger's covariance of the coefficients, which allows for the variances having been estimated.

With M = X′V⁻¹X, Φ = M⁻¹, and directions d whose Σdd′ is the inverse expected information of the restricted likelihood,

    adjusted Φ = Φ + 2Φ·Σ (Q − PΦP)·Φ,   where P = ∂M and Q = ½∂²M along d, with V moving in a straight line.
"""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, covariance_root, upper_factor
from nestmix.estimation.linear_likelihood import LinearLikelihood, Solution
from nestmix.estimation.surface import Points
from nestmix.inference.whole_clusters import Working
from nestmix.model.covariance_space import CovarianceSpace
from nestmix.model.random_part import Factors

# In standard errors. Q is a difference of the exact P, extrapolated from this step and twice it, good to about 1e-8.
_STEP = 2e-6


def kenward_roger(likelihood: LinearLikelihood, point: Points) -> tuple[Floats, Floats]:
    """In internal units: the adjusted covariance (p, p), and the slopes of the plain one along each d (k, p, p)."""
    solution = Solution.at(point)
    sums, factors, count = likelihood.sums, likelihood.factors(point.x[0]), solution.gamma.shape[1]
    # In the coordinates of this root, Φ is the identity.
    root = likelihood.working(solution)[1][0]

    def differentiated(at: Factors) -> tuple[Floats, Floats, Floats]:
        found = sums.second_order(point.fits, at[None], (root @ root.T)[None])[0]
        return found.log_det, root.T @ found.gram @ root, found.second

    log_det, first, second = differentiated(factors)
    effects, residual = slice(0, len(first) - len(factors.residual)), slice(len(first) - len(factors.residual), None)
    shards, part = likelihood.batch.shards, likelihood.random.residual
    if part:
        # SciPy's sparse solvers are slow to import.
        from nestmix.inference.straight_residuals import beyond_blocks, summed_q
    if part and part.count and part.processes[0].memory:
        second[residual, residual] += likelihood.executor.reduce(beyond_blocks, shards, Working.at(likelihood, point))
    flat = first.reshape(len(first), count**2)
    # Twice the information, by φ and then by a rescaling of the whole of V, which adds nothing to Q − PΦP.
    with_scale = log_det + np.trace(first, axis1=1, axis2=2)
    twice = np.block([[flat @ flat.T - second, with_scale[:, None]], [with_scale, solution.freedom[0]]])
    free = _free_directions(likelihood, factors)
    # As a triangle, only the first few directions move the random effects' covariances.
    axes = upper_factor(_inverse_root(free @ twice @ free.T / 2).T @ free)
    steps, slopes = axes[:, :-1], np.tensordot(axes[:, :-1], first, 1)
    excess = -np.sum(slopes @ slopes, axis=0)
    moving = steps[steps[:, effects].any(axis=1)]
    # With r and e the parts of d in the effects and the residuals, Q = ∂ᵣ(½∂ᵣM + ∂ₑM) + ½∂ₑ∂ₑM.
    halved = np.hstack([moving[:, effects] / 2, moving[:, residual]])
    for length, weight in ((_STEP, 2), (2 * _STEP, -1)) if moving.size else ():
        changes = (differentiated(own)[1] for own in _moved(sums.space, factors, length * moving))
        base = next(changes)
        for step, own in zip(halved, changes, strict=True):
            excess += weight * np.tensordot(step, own - base, 1) / length
    if part and part.count:
        directions = upper_factor(steps[:, residual])
        excess += likelihood.executor.reduce(summed_q, shards, Working.at(likelihood, point), directions)
    back, identity = solution.sigma[0] * solution.root[0], np.eye(count)
    # The slopes are stored, so they go along directions that do not depend on how `axes` was factored.
    stored = covariance_root(axes.T @ axes)
    slopes = stored[:, -1, None, None] * identity - np.tensordot(stored[:, :-1], first, 1)
    return back @ (identity + 2 * excess) @ back.T, back @ slopes @ back.T


def _free_directions(likelihood: LinearLikelihood, factors: Factors) -> Floats:
    """The free entries of each covariance, and the residual variance, whose direction is V less the random part."""
    space, covariances = likelihood.sums.space, likelihood.random.covariances
    free, directions = np.ones(space.count + 1, bool), np.eye(space.count + 1)
    for block, span in space.spans.items():
        own, factor = space.directions[block], factors.values[block]
        free[span] = [entry.free for entry in covariances[block].entries]
        if likelihood.random.absolute:
            directions[-1, span] = -np.tensordot(own, factor @ factor.T, 2) / (own**2).sum(axis=(1, 2))
    return directions[free]


def _inverse_root(information: Floats) -> Floats:
    """Columns d with Σdd′ the inverse, leaving out the directions in which the data say nothing."""
    diagonal = np.diag(information)
    scales = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), 0.0)
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    sound = values > 1e-10
    return np.asarray(scales[:, None] * vectors[:, sound] / np.sqrt(values[sound]))


def _moved(space: CovarianceSpace, factors: Factors, steps: Floats) -> list[Factors]:
    """Λ at a base, and then a step from it. The base is just far enough inside the boundary for every step."""
    roots = {}
    for block, span in space.spans.items():
        changes = np.tensordot(steps[:, span], space.directions[block], 1)
        values, vectors = np.linalg.eigh(changes)
        margin = np.einsum("dik,dk,djk->ij", vectors, np.abs(values), vectors)
        values, vectors = np.linalg.eigh(np.concatenate([margin[None], margin + changes]))
        roots[block] = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    return [
        replace(
            factors,
            values=tuple(
                upper_factor(np.hstack([own, roots[block][at]]).T).T for block, own in enumerate(factors.values)
            ),
        )
        for at in range(len(steps) + 1)
    ]
