"""CR2: Bell and McCaffrey's cluster-robust covariance, which is unbiased if the model's own V is right.

In coordinates where X′V⁻¹X = I, a cluster's residuals e are multiplied by the positive A with A(V − XX′)A = V, as in
Pustejovsky and Tipton. With F = V(V² + t²)⁻¹, the real part of (V + it)⁻¹,

    A = I + (2/π) ∫ F·X·(I − X′FX)⁻¹·X′F dt

so X′V⁻¹A[X e] needs only p × p matrices at a few values of t, and no matrix of the cluster's rows squared.
"""

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, symmetric_root
from nestmix.engines.linear.shifted import ClusteredRows, Shifted
from nestmix.engines.model_rows import Model
from nestmix.errors import DataError
from nestmix.estimation.likelihoods.linear import LinearLikelihood, Solution
from nestmix.estimation.search.surface import Points
from nestmix.execution.parts import lazy, total
from nestmix.inference.cr2_freedom import ClusterMoments
from nestmix.inference.whole_clusters import Working
from nestmix.kernels.stacks import plus_identity, product, transposed
from nestmix.shards.sample import Dropped
from nestmix.shards.sharding import Shard
from nestmix.shards.shuffle import deal
from nestmix.shards.tree import sort_into_tree

MOST_MOMENTS = 50**4
_TOLERANCE = 1e-9
# A cluster whose leverage is this near 1 in some direction has a coefficient to itself, and no residual there.
_WHOLE_LEVERAGE = 1e-6
# From this many coefficients on, LAPACK for each cluster beats a vector operation for each entry.
_LARGE = 12


def cr2(likelihood: LinearLikelihood, point: Points, clusters: int) -> tuple[Floats, ClusterMoments]:
    """Return a linear fit's CR2 covariance of the coefficients (p, p), and the moments for its degrees of freedom.

    With Φ = (X′V⁻¹X)⁻¹ it is Φ·Σ X′V⁻¹Aee′AV⁻¹X·Φ over the clusters, where e are the residuals at `point` and A(V −
    XΦX′)A = V. `clusters` is their number. Both results are in internal units.
    """
    root = Solution.at(point).root[0]
    executor = likelihood.executor
    model = likelihood.model
    count = len(root)
    if min(clusters, count**2) * count**2 > MOST_MOMENTS:
        raise DataError(
            f"'vce.type: cr2' takes at most {max(int((MOST_MOMENTS / clusters) ** 0.5), 50)} coefficients with "
            f"{clusters:,} clusters, and the model has {count:,}. Use 'vce.type: robust' with 'df: design'."
        )
    working = Working.at(likelihood, point)
    summed = clusters > count**2
    shards = likelihood.batch[point.fits[0]].shards
    if cluster := model.spec.vce.cluster:
        shards = lazy(_by_cluster, deal(executor, lazy(_table, shards), (cluster,), len(shards)), model)
    if summed:
        meat, mean, *grams = executor.reduce(_shard_sums, shards, working, summed)
        stacks = [symmetric_root(gram) for gram in grams]
    else:
        by_shard = executor.map(_shard_sums, shards, working, summed)
        meat, mean = total(sums[:2] for sums in by_shard)
        stacks = [np.vstack(pieces) for pieces in list(zip(*by_shard, strict=True))[2:]]
    moments = ClusterMoments(root, mean, *(stack.reshape(len(stack), count, count) for stack in stacks))
    return root @ meat @ root.T, moments


def _table(shard: Shard) -> pa.Table:
    """Return a shard's rows as a table, so that they can be dealt out again by cluster."""
    return shard.table


def _by_cluster(table: pa.Table, model: Model) -> Shard:
    """Sort a table into a shard whose top level is the column `vce.cluster`, with the model's levels within it."""
    keys = [(str(model.spec.vce.cluster),), *(level.keys for level in model.structure.levels)]
    return Shard(*sort_into_tree(table, keys), Dropped())


def _shard_sums(shard: Shard, working: Working, summed: bool) -> list[Floats]:
    """Return a shard's part of the CR2 meat Σ ss′ (p, p), its expectation (p, p), and three stacks of moments.

    s = X′V⁻¹Ae is a cluster's adjusted score. The stacks are those of `ClusterMoments`: Var(s), X′V⁻¹AX, and that
    times its transpose. Each comes as rows (clusters, p²), or with `summed` as their cross product (p², p²).
    """
    count = working.combinations.shape[1] - 1
    meat, mean = np.zeros((count, count)), np.zeros((count, count))
    rows = [[np.zeros((0, count**2))] for _ in range(3)]
    grams = np.zeros((3, count**2, count**2) if summed else 0)
    for clustered, columns, copies in working.chunks(shard):
        adjusted, variances = _adjusted(clustered, columns)
        scores, shared = adjusted[:, -1], adjusted[:, :-1]
        meat = meat + scores * copies @ scores.T
        mean = mean + variances @ copies
        for kind, stack in enumerate((variances, shared, product(shared, transposed(shared)))):
            flat = stack.reshape(count**2, -1) * np.sqrt(copies)
            if summed:
                grams[kind] += flat @ flat.T
            else:
                rows[kind].append(flat.T)
    return [meat, mean, *(grams if summed else map(np.vstack, rows))]


def _adjusted(rows: ClusteredRows, columns: Floats) -> tuple[Floats, Floats]:
    """Return each cluster's X′V⁻¹A[X e] (p, p + 1, clusters), and the model's variance (p, p, clusters) of its last
    column.

    `columns` (p + 1, rows) is [X e], with X′V⁻¹X = I over all clusters and e the residuals. With F = V(V² + t²)⁻¹,
    CR2's adjustment is A = I + (2/π) ∫ FX(I − X′FX)⁻¹X′F dt, which is summed over a few t.

    X′FX and X′V⁻¹FX come from V⁻¹X, as their values at t = 0 less a multiple of t². That keeps the digits of I − X′FX
    where a cluster's leverage is 1.
    """
    solved = rows.solved(columns)
    plain = rows.products(solved[:-1], columns)
    shifted = Shifted(rows, solved)
    variances = plain[:, :-1].copy()
    squared = shifted.plain[:-1, :-1]
    left, leverages, alone = _leverages(variances)
    low, high = rows.bounds()
    leverage = max(float(leverages.max()), _TOLERANCE)
    adjusted = plain.copy()
    shifts, weights = inverse_root_rule(low * (1 - leverage) ** 0.5, high, _TOLERANCE / leverage)
    for shift, weight in zip(shifts, weights, strict=True):
        real, imaginary = shifted.at(shift)
        real *= shift**2
        adjusted += weight * _between(squared + shift * imaginary[:-1, :-1], left + real[:-1, :-1], plain - real[:-1])
    cubed = shifted.at(0.0)[0][:-1, :-1] if alone else variances
    for cluster, directions in alone.items():
        # A is a pseudo-inverse here: it drops the direction in which the residuals are zero.
        lost = squared[:, :, cluster] @ directions
        variances[:, :, cluster] -= lost @ np.linalg.solve(directions.T @ cubed[:, :, cluster] @ directions, lost.T)
        adjusted[:, :-1, cluster] -= adjusted[:, :-1, cluster] @ directions @ directions.T
    return adjusted, variances


def _leverages(information: Floats) -> tuple[Floats, Floats, dict[int, Floats]]:
    """Judge each cluster's leverage from its `information` X′V⁻¹X (p, p, clusters), whose sum over clusters is I.

    Returns I − X′V⁻¹X, kept positive definite; a bound (clusters,) on each one's leverages that are short of 1; and
    for the clusters that have a leverage of 1, those directions (p, k).
    """
    left = plus_identity(-information)
    leverages = np.trace(information)
    alone: dict[int, Floats] = {}
    for cluster in np.flatnonzero(leverages > 0.5).tolist():
        values, vectors = np.linalg.eigh(left[:, :, cluster])
        left[:, :, cluster] = vectors * np.maximum(values, 1e-13) @ vectors.T
        whole = values < _WHOLE_LEVERAGE
        leverages[cluster] = 1 - values[~whole].min(initial=0.5)
        if whole.any():
            alone[cluster] = vectors[:, whole]
    return left, leverages, alone


def _between(first: Floats, middle: Floats, last: Floats) -> Floats:
    """Return first·middle⁻¹·last for each cluster: (p, m, clusters), the shape of `last`.

    `first` is symmetric and `middle` positive definite, both (p, p, clusters). Small ones go by Gaussian elimination.
    """
    size = len(middle)
    if size >= _LARGE:
        first, middle, last = (stack.transpose(2, 0, 1) for stack in (first, middle, last))
        return np.asarray((first @ np.linalg.solve(middle, last)).transpose(1, 2, 0))
    rows = np.concatenate([middle, first, last], axis=1)
    for pivot in range(size - 1):
        rows[pivot + 1 :, pivot + 1 :] -= (rows[pivot, pivot + 1 : size] / rows[pivot, pivot])[:, None] * rows[
            pivot, pivot + 1 :
        ]
    return product(transposed(rows[:, size : 2 * size] / np.diagonal(rows).T[:, None]), rows[:, 2 * size :])


def inverse_root_rule(low: float, high: float, tolerance: float) -> tuple[Floats, Floats]:
    """Return nodes t and weights w with Σ w/(x² + t²) = 1/x, to a relative `tolerance`, for x from `low` to `high`.

    It is the midpoint rule after the substitution t = low·sc(u), which is Zolotarev's best approximation.
    """
    from scipy.special import ellipj, ellipkm1

    high = max(high, 1.1 * low)
    ratio = low / high
    period = float(ellipkm1(ratio**2))
    count = max(int(np.ceil(period * np.log(4 / tolerance) / np.pi**2)), 1)
    # The rule is symmetric in log t, and the functions are accurate on the lower half only.
    lower = np.minimum(np.arange(count), np.arange(count)[::-1])
    sn, cn, dn, _ = ellipj((lower + 0.5) * period / count, 1 - ratio**2)
    nodes = np.where(lower == np.arange(count), low * sn / cn, high * cn / sn)
    return nodes, 2 * period / (np.pi * count) * nodes * dn / (sn * cn)
