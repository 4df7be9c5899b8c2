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
    """The coefficients' covariance, and what its degrees of freedom need, both in internal units."""
    root = Solution.at(point).root[0]
    executor, model, count = likelihood.executor, likelihood.model, len(root)
    if min(clusters, count**2) * count**2 > MOST_MOMENTS:
        raise DataError(
            f"'vce.type: cr2' takes at most {max(int((MOST_MOMENTS / clusters) ** 0.5), 50)} coefficients with "
            f"{clusters:,} clusters, and the model has {count:,}. Use 'vce.type: robust' with 'df: design'."
        )
    working, summed = Working.at(likelihood, point), clusters > count**2
    shards = likelihood.batch[point.fits[0]].shards
    if cluster := model.spec.vce.cluster:
        shards = lazy(_by_cluster, deal(executor, lazy(_table, shards), (cluster,), len(shards)), model)
    if summed:
        meat, mean, *grams = executor.reduce(_shard_sums, shards, working, summed)
        stacks = [symmetric_root(gram) for gram in grams]
    else:
        found = executor.map(_shard_sums, shards, working, summed)
        meat, mean = total(own[:2] for own in found)
        stacks = [np.vstack(pieces) for pieces in list(zip(*found, strict=True))[2:]]
    moments = ClusterMoments(root, mean, *(own.reshape(len(own), count, count) for own in stacks))
    return root @ meat @ root.T, moments


def _table(shard: Shard) -> pa.Table:
    return shard.table


def _by_cluster(table: pa.Table, model: Model) -> Shard:
    """With the clusters as one more level, above the others."""
    keys = [(str(model.spec.vce.cluster),), *(level.keys for level in model.structure.levels)]
    return Shard(*sort_into_tree(table, keys), Dropped())


def _shard_sums(shard: Shard, working: Working, summed: bool) -> list[Floats]:
    """The meat and its expectation; then the three stacks of `ClusterMoments`, as rows or as their cross products."""
    count = working.combinations.shape[1] - 1
    sums, rows = [np.zeros((count, count)), np.zeros((count, count))], [[np.zeros((0, count**2))] for _ in range(3)]
    grams = np.zeros((3, count**2, count**2) if summed else 0)
    for clustered, columns, copies in working.chunks(shard):
        adjusted, own = _adjusted(clustered, columns)
        scores, shared = adjusted[:, -1], adjusted[:, :-1]
        sums = [sums[0] + scores * copies @ scores.T, sums[1] + own @ copies]
        for at, stack in enumerate((own, shared, product(shared, transposed(shared)))):
            flat = stack.reshape(count**2, -1) * np.sqrt(copies)
            if summed:
                grams[at] += flat @ flat.T
            else:
                rows[at].append(flat.T)
    return [*sums, *(grams if summed else map(np.vstack, rows))]


def _adjusted(rows: ClusteredRows, columns: Floats) -> tuple[Floats, Floats]:
    """X′V⁻¹A[X e] (p, p + 1, clusters), and the variance of its last column under the model (p, p, clusters).

    X′FX and X′V⁻¹FX are had from V⁻¹X, as their values at t = 0 less a multiple of t². That keeps the digits of
    I − X′FX where a cluster's leverage is 1.
    """
    solved = rows.solved(columns)
    plain, shifted = rows.products(solved[:-1], columns), Shifted(rows, solved)
    own, squared = plain[:, :-1].copy(), shifted.plain[:-1, :-1]
    left, leverages = plus_identity(-own), np.trace(own)
    alone: dict[int, Floats] = {}
    for at in np.flatnonzero(leverages > 0.5).tolist():
        values, vectors = np.linalg.eigh(left[:, :, at])
        left[:, :, at], whole = vectors * np.maximum(values, 1e-13) @ vectors.T, values < _WHOLE_LEVERAGE
        leverages[at] = 1 - values[~whole].min(initial=0.5)
        alone |= {at: vectors[:, whole]} if whole.any() else {}
    (low, high), leverage = rows.bounds(), max(float(leverages.max()), _TOLERANCE)
    adjusted = plain.copy()
    for shift, weight in zip(*inverse_root_rule(low * (1 - leverage) ** 0.5, high, _TOLERANCE / leverage), strict=True):
        real, imaginary = shifted.at(shift)
        real *= shift**2
        adjusted += weight * _between(squared + shift * imaginary[:-1, :-1], left + real[:-1, :-1], plain - real[:-1])
    cubed = shifted.at(0.0)[0][:-1, :-1] if alone else own
    for at, directions in alone.items():
        # A is a pseudo-inverse here: it drops the direction in which the residuals are zero.
        lost = squared[:, :, at] @ directions
        own[:, :, at] -= lost @ np.linalg.solve(directions.T @ cubed[:, :, at] @ directions, lost.T)
        adjusted[:, :-1, at] -= adjusted[:, :-1, at] @ directions @ directions.T
    return adjusted, own


def _between(first: Floats, middle: Floats, last: Floats) -> Floats:
    """first·middle⁻¹·last for stacks, where `first` is symmetric and `middle` positive definite."""
    size = len(middle)
    if size >= _LARGE:
        one, two, three = (own.transpose(2, 0, 1) for own in (first, middle, last))
        return np.asarray((one @ np.linalg.solve(two, three)).transpose(1, 2, 0))
    rows = np.concatenate([middle, first, last], axis=1)
    for at in range(size - 1):
        rows[at + 1 :, at + 1 :] -= (rows[at, at + 1 : size] / rows[at, at])[:, None] * rows[at, at + 1 :]
    return product(transposed(rows[:, size : 2 * size] / np.diagonal(rows).T[:, None]), rows[:, 2 * size :])


def inverse_root_rule(low: float, high: float, tolerance: float) -> tuple[Floats, Floats]:
    """Nodes t and weights w with Σ w/(x² + t²) = 1/x, to that relative tolerance, for x from `low` to `high`.

    It is the midpoint rule after the substitution t = low·sc(u), which is Zolotarev's best approximation.
    """
    from scipy.special import ellipj, ellipkm1

    ratio = low / (high := max(high, 1.1 * low))
    period = float(ellipkm1(ratio**2))
    count = max(int(np.ceil(period * np.log(4 / tolerance) / np.pi**2)), 1)
    # The rule is symmetric in log t, and the functions are accurate on the lower half only.
    lower = np.minimum(np.arange(count), np.arange(count)[::-1])
    sn, cn, dn, _ = ellipj((lower + 0.5) * period / count, 1 - ratio**2)
    nodes = np.where(lower == np.arange(count), low * sn / cn, high * cn / sn)
    return nodes, 2 * period / (np.pi * count) * nodes * dn / (sn * cn)
