"""The information of β and θ with the nodes held fixed, in one pass (Louis's identity):

    H = E[−∂² log f] − Var[∂ log f], over the posterior.

It differs from that of the adaptive rule only by the rule's own error. But in a large top-level group the two terms
nearly cancel, which magnifies that error. A shift δ of the group's effects changes no integral, so there the identity
is taken along directions in which δ follows the parameters, and little is left to cancel.
"""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.design.working_columns import FixedRows
from nestmix.engines.cells import Cells
from nestmix.engines.group_products import mirrored
from nestmix.engines.quadrature.integrand import Integrand
from nestmix.engines.quadrature.kernels import sum_by_node
from nestmix.engines.quadrature.nodes import Quadrature, at_nodes
from nestmix.kernels.long_rows import cross_products
from nestmix.kernels.sparse_rows import SparseRows
from nestmix.kernels.stacks import apply, product, transposed

# More top-level groups than this in a chunk are small ones.
_MOST_SHIFTS = 256
_VALUES_IN_CACHE = 2**15


def add_information(quadrature: Quadrature, tangents: Floats, lower: Floats, adaptive: bool) -> None:
    """Add a chunk's observed information, by Louis's identity on the quadrature's nodes, to the lower triangle `lower`.

        H = E[−∂² log f] − Var[∂ log f], over the posterior

    `lower` runs over θ, the dense fixed columns and the coded ones. `tangents` (θ, Q, Q) is ∂Λ/∂θ, and the quadrature
    must have `curves`. In a few large top-level groups the two terms nearly cancel. So under an `adaptive` rule the
    identity is taken along directions in which a shift δ of those groups' effects, which changes no integral, follows
    the parameters.
    """
    integrand = quadrature.integrand
    count = len(lower)
    tree = integrand.tree
    size = integrand.sizes[0]
    x = integrand.rows.x
    shifts = size * tree.count(0)
    if not (adaptive and tree.depth > 1 and 0 < shifts <= _MOST_SHIFTS):
        _add_louis(quadrature, tangents, x, lower, None)
        return
    index = (size * tree.group_of_rows(0) + np.arange(size)[:, None]).astype(np.uint32)
    moved = SparseRows(index, integrand.factor[:size, :size].T @ integrand.rows.z[:size], shifts)
    whole, top = np.zeros((2, count + shifts, count + shifts))
    _add_louis(quadrature, tangents, FixedRows(x.dense, x.coded.beside(moved)), whole, top)
    # δ = D·(the parameters), where D leaves the scores the least variance over the top level's nodes.
    whole, top = mirrored(whole + top), mirrored(top)
    following = -np.linalg.pinv(top[count:, count:], 1e-14, hermitian=True) @ top[count:, :count]
    cross = following.T @ (whole[count:, :count] + whole[count:, count:] @ following / 2)
    lower += whole[:count, :count] + cross + cross.T


def _add_louis(quadrature: Quadrature, tangents: Floats, x: FixedRows, lower: Floats, top: Floats | None) -> None:
    """Add Louis's information E[−∂² log f] − Var[∂ log f], over θ and the columns `x`, to the lower triangle `lower`.

    The moments are over the posterior on the quadrature's nodes, and `tangents` (θ, Q, Q) is ∂Λ/∂θ. One pass over the
    nodes collects each innermost group's score at each node (`dense`, and `sparse` for coded columns), and each row's
    mean of −f″·[1, node][1, node]′ (`moments`).

    With `top`, the last columns of `x` are shifts of the top-level groups' effects, and the top level's variance is
    taken off `top` instead.
    """
    integrand = quadrature.integrand
    path = quadrature.grids[-1].path
    rows = replace(integrand.rows, x=x)
    tree = integrand.tree
    count = len(tangents)
    cells = Cells.of(tree, rows.x.coded) if rows.x.coded.size else None
    scores = np.zeros((len(rows.z), tree.count(-1)))
    dense = np.zeros((count + len(rows.x.dense), tree.count(-1), path.shape[1]))
    sparse = np.zeros((path.shape[1], cells.levels[-1].count if cells else 0))
    pairs = np.triu_indices(len(path))
    moments = np.zeros((len(pairs[0]), len(rows.y)))
    weighted = rows.x.dense * integrand.row_weights
    for span, sums, slopes in quadrature.tiles():
        slope = slopes[0].reshape(len(rows.y), -1)
        curve = slopes[-1].reshape(len(rows.y), -1)
        effects = at_nodes(quadrature.frames[-1], path[:, span])
        for parameter, row, column in zip(*np.nonzero(tangents), strict=True):
            dense[parameter, :, span] += tangents[parameter, row, column] * sums[1 + row] * effects[column]
        if top is not None:
            scores += (sums[1:] * quadrature.shares[-1][:, span]).sum(axis=2)
        by_node = np.zeros((len(weighted), *sums.shape[1:]))
        sum_by_node(weighted, slope, quadrature.leaves, by_node)
        dense[count:, :, span] = by_node
        if cells:
            sparse[span] = cells.sums(rows.x.coded, slope.T * integrand.row_weights)
        products = np.ascontiguousarray((path[pairs[0], span] * path[pairs[1], span]).T)
        shares = np.ascontiguousarray(quadrature.shares[-1][:, span])
        _subtract_node_means(moments, curve, shares, quadrature.leaves.view(np.int64), products)
    squares = np.empty((len(path), len(path), len(rows.y)))
    squares[pairs] = squares[pairs[::-1]] = moments * rows.weights.total(tree)
    _add_expected(quadrature, tangents, x, squares, lower)
    if top is not None:
        _add_shift_terms(integrand, tangents, scores, lower)
    _subtract_variance(quadrature, dense, sparse, cells, lower, top)


def _subtract_node_means(out: Floats, curve: Floats, shares: Floats, groups: Ints, products: Floats) -> None:
    """Subtract from `out` (m, rows) each row's posterior mean of f″·products over the K nodes.

    `curve` (rows, K) has f″, and `products` is (K, m). `shares` (groups, K) has the nodes' posterior probabilities,
    and `groups` (rows,) each row's innermost group.
    """
    # A few rows at a time, which stay in the cache between the two steps.
    step = max(_VALUES_IN_CACHE // len(products), 1)
    for first in range(0, len(curve), step):
        span = slice(first, first + step)
        out[:, span] -= ((curve[span] * shares[groups[span]]) @ products).T


def _add_shift_terms(integrand: Integrand, tangents: Floats, scores: Floats, lower: Floats) -> None:
    """Add to the information `lower` the terms that only the shifts δ of the top-level groups' effects have.

    They are the prior's curvature in δ, and −E[w·f′·∂²η/∂θ∂δ]. The shifts are the last rows of `lower`, and θ its first
    columns. `tangents` is ∂Λ/∂θ, and `scores` (effects, innermost groups) has the posterior means of Σ w·f′·z.
    """
    tree = integrand.tree
    size = integrand.sizes[0]
    weights = integrand.weights.at(0, tree)
    places = np.arange(len(lower) - size * tree.count(0), len(lower))
    lower[places, places] += np.repeat(weights, size)
    top_scores = integrand.to_top(scores[:size]) * weights
    mixed = np.einsum("pab,ag->gbp", tangents[:, :size, :size], top_scores)
    lower[places, : len(tangents)] -= mixed.reshape(-1, len(tangents))


def _add_expected(quadrature: Quadrature, tangents: Floats, x: FixedRows, squares: Floats, lower: Floats) -> None:
    """Add the first term of Louis's information, Σ E[−w·f″·jj′] with j = ∂η = [z′·∂Λ·v, x], to the lower triangle
    `lower`.

    `lower` runs over θ and the columns `x`, and `tangents` (θ, Q, Q) is ∂Λ/∂θ. `squares` (1 + Q, 1 + Q, rows) has each
    row's posterior mean of −w·f″·[1, node][1, node]′, and the quadrature's frames turn [1, node] into the effects v.
    """
    rows = quadrature.integrand.rows
    count = len(tangents)
    frames = rows.tree.to_rows(quadrature.frames[-1], -1)
    half = product(frames, squares)
    first = half[:, 0]
    second = product(half, transposed(frames))
    loaded = tangents.transpose(0, 2, 1) @ rows.z
    for parameter, loading in enumerate(loaded):
        lower[:count, parameter] += loaded.reshape(count, -1) @ apply(second, loading).ravel()
        lower[count:, parameter] += x.sums((loading * first).sum(axis=0))
    fixed = np.zeros((len(lower) - count,) * 2)
    x.add_gram(squares[0, 0], fixed)
    lower[count:, count:] += fixed


def _subtract_variance(
    quadrature: Quadrature, dense: Floats, sparse: Floats, cells: Cells | None, lower: Floats, top: Floats | None
) -> None:
    """Subtract the second term of Louis's information, the posterior variance of the score, from the lower triangle
    `lower`.

    By the law of total variance it is a sum, from the innermost level out, of the variances of a group's score given
    its parent's node. `dense` (columns, innermost groups, nodes) has the scores of θ and the dense columns, and
    `sparse` (nodes, cells) those of the coded columns at their `cells`. Both are overwritten. With `top`, the top
    level's variance, with the prior's score in the shifts, is taken off `top` instead.
    """
    integrand = quadrature.integrand
    count = len(dense)
    cumulative = integrand.weights.cumulative(integrand.tree)
    for level in reversed(range(integrand.tree.depth)):
        given = quadrature.given_parent[level]
        copies = cumulative[level]
        if cells and top is not None and not level:
            # The prior's score in δ is −v. A group's last cells are its shifts.
            lower = top
            size = integrand.sizes[0]
            effects = at_nodes(quadrature.frames[0], quadrature.grids[0].path)
            sparse[:, cells.levels[0].starts[1:] + np.arange(-size, 0)[:, None]] -= effects.transpose(2, 0, 1)
        shares = quadrature.shares[level] if copies is None else quadrature.shares[level] * copies[:, None]
        scores = dense.reshape(count, *given.shape)
        means = np.einsum("agpk,gpk->agp", scores, given)
        scores -= means[:, :, :, None]
        lower[:count, :count] -= cross_products(dense.reshape(count, -1), shares.ravel())
        if cells:
            level_cells = cells.levels[level]
            by_parent = sparse.reshape(*given.shape[1:], -1)
            sparse_means = (by_parent * level_cells.spread(given.transpose(1, 2, 0))).sum(axis=1)
            by_parent -= sparse_means[:, None]
            weighted = -sparse * level_cells.spread(shares.T)
            level_cells.add_with_dense(weighted, dense.transpose(2, 0, 1), lower)
            level_cells.add_products(weighted, sparse, lower)
            if level:
                weights = integrand.weights.at(level, integrand.tree)
                sparse = level_cells.to_parent(sparse_means * level_cells.spread(weights), cells.levels[level - 1])
        if level:
            dense = np.ascontiguousarray(integrand.to_parent(means.transpose(0, 2, 1), level).transpose(0, 2, 1))
