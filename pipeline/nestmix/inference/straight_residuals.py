"""Second derivatives by a residual structure's parameters with R moving in a straight line, for Kenward and Roger.

Along such lines ∂²(R⁻¹) is ∂(R⁻¹)·R·∂(R⁻¹) and its transpose, which is dense even where R⁻¹ is banded.
"""

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.residuals import kernels
from nestmix.engines.residuals.sparse_covariance import SparseCovariance
from nestmix.inference.whole_clusters import Working
from nestmix.shards.sharding import Shard


def beyond_blocks(shard: Shard, working: Working) -> Floats:
    """Return a shard's correction (k, k) to the second derivatives by the k parameters of the residuals' covariance R,
    for series that are cut in blocks.

    It is 2 tr(B·∂R⁻¹·R·∂R⁻¹) over whole series, less the part within blocks, which the engine has already. B is the
    posterior covariance of Xβ + Zu within a series, at the estimates in `working`.
    """
    count = len(working.free)
    lacking = np.zeros((count, count))
    for rows, columns, copies in working.chunks(shard, count):
        covariance = rows.covariance
        assert isinstance(covariance, SparseCovariance)
        weights = np.repeat(copies, np.diff(rows.clusters)) * rows.weights.total(rows.tree)
        root = np.concatenate([rows.posterior_root(), rows.left_over(columns[:-1])])
        changed = np.array([covariance.changed(direction, root) for direction in np.eye(count)])
        times_r = [covariance.times(of_direction) for of_direction in changed]
        lacking += 2 * np.tensordot(changed * weights, times_r, ((1, 2), (1, 2)))
        root *= covariance.roots
        for patterns in covariance.patterns:
            moments = np.zeros(patterns.blocks.entries)
            kernels.add_pairs(patterns.blocks.table, weights, root, root, moments)
            within_blocks = patterns.second_order(np.zeros(patterns.blocks.patterns), moments)[0]
            lacking[np.ix_(patterns.places, patterns.places)] -= within_blocks
    return lacking


def summed_q(shard: Shard, working: Working, directions: Floats) -> Floats:
    """Return a shard's part of Kenward and Roger's Σ Q = Σ T′V⁻¹T (p, p), where T = ∂R·V⁻¹X.

    The sum is over the `directions` (k, R's parameters), at the estimates in `working`, whose X has X′V⁻¹X = I.
    """
    count = working.combinations.shape[1] - 1
    q = np.zeros((count, count))
    for rows, columns, copies in working.chunks(shard):
        covariance = rows.covariance
        assert isinstance(covariance, SparseCovariance)
        weights = np.repeat(copies, np.diff(rows.clusters)) * rows.weights.total(rows.tree)
        left = rows.left_over(columns[:-1])
        for direction in directions:
            moved = covariance.times(covariance.changed(direction, left))
            q += moved * weights @ rows.solved(moved).T
    return q
