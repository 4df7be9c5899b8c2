"""A linear model's passes over a shard for the iterative solver. U has the fixed columns, then the crossed ones."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nestmix.arrays import Array, Floats
from nestmix.engines.cells import LevelCells
from nestmix.engines.crossed import kernels
from nestmix.engines.crossed.links import Links
from nestmix.engines.linear.derivatives import along, expected_squares, moments_by_level
from nestmix.engines.linear.elimination import eliminate
from nestmix.engines.linear.reduction import Reduced, SparseProducts
from nestmix.engines.linear.shard_sums import Chunks, Request, ShardSums
from nestmix.execution.parts import total
from nestmix.kernels.low_rank import Blocks, LowRankSum
from nestmix.kernels.stacks import product, transposed


def link_shard(chunks: Chunks, request: Request, blocks: Blocks) -> tuple[Links, ShardSums]:
    """Return a shard's part of a linear model's Schur complement S of the crossed effects, in sparse form, and its
    sums.

    S is the crossed block of U′V⁻¹U, where V has the nested effects alone. The sums have log|V|, and as `lower`
    (all columns, fixed columns) the rest of U′V⁻¹U. `request` names the fit and its nested covariances.

    Each level takes F′F off U′U, where F = root′·Z′V⁻¹U before its own effects go, and root·root′ is their conditional
    covariance.
    """
    fit, covariances = request
    links = Links.empty(blocks)
    log_det = 0.0
    columns = chunks[0][0].columns
    count = len(chunks[0][0].gram)
    lower = np.zeros((columns, count))
    with_coded = np.zeros((columns - count, columns - count - blocks.size))
    for chunk in (fits[fit] for fits in chunks):
        assert chunk.sparse
        eliminate(replace(chunk, sparse=None), covariances, lower[:count])
        lower[count:] += chunk.sparse.with_dense
        links.add_products(*_among_crossed(chunk.sparse, with_coded.shape[1]))
        coded = chunk.sparse.columns < with_coded.shape[1]
        with_coded[chunk.sparse.rows[coded], chunk.sparse.columns[coded]] += chunk.sparse.values[coded]
        for level in eliminate(chunk, covariances):
            assert level.cells and level.coupling is not None
            log_det += float(level.total(level.log_det))
            root = level.conditional_root if level.weights is None else level.conditional_root * np.sqrt(level.weights)
            root = transposed(root)
            dense = product(transposed(level.rows[:, : level.size]), level.rows[:, level.size + level.above :])
            values = level.cells.apply(root, level.coupling)
            level.cells.add_with_dense(values, -product(root, dense), lower)
            if with_coded.size:
                kernels.subtract_with_fixed(values, level.cells.index, level.cells.starts.view(np.uint64), with_coded)
            links.subtract(level.cells, values)
    lower = np.hstack([lower, np.pad(with_coded, ((count, 0), (0, 0)))])
    return links, ShardSums(lower, np.asarray(log_det), total(fits[fit].totals for fits in chunks), None)


def _among_crossed(sparse: SparseProducts, skipped: int) -> tuple[Array, Array, Floats]:
    """Return the rows, columns and values of a sparse lower triangle's entries between two crossed effects.

    The first `skipped` columns are those of fixed factors, and the crossed ones are numbered from zero after them.
    """
    crossed = sparse.columns >= skipped
    return sparse.rows[crossed] - skipped, sparse.columns[crossed] - skipped, sparse.values[crossed]


def pattern(size: int, chunks: Chunks) -> Iterator[tuple[LevelCells, Array, Array]]:
    """Yield each chunk's sparsity pattern: its innermost cells, and the rows and columns of the crossed Z′Z's lower
    triangle.

    `size` counts the crossed effects.
    """
    for sparse in (fits[0].sparse for fits in chunks):
        assert sparse
        yield sparse.cells[-1], *_among_crossed(sparse, len(sparse.with_dense) - size)[:2]


def traces_of_shard(chunks: Chunks, request: Request, covariances: Sequence[LowRankSum], directions: int) -> Floats:
    """Return a shard's ∂ log|V| + tr(W·∂M) along each direction of the nested covariances, for each W in `covariances`.

    M is U′V⁻¹U, where V has the nested effects alone, and each W is a matrix over U's fixed and crossed columns.
    `request` names the fit and its nested covariances. The result is (len(covariances), directions).
    """
    traces = np.zeros((len(covariances), directions))
    for fits in chunks:
        chunk: Reduced = fits[request[0]]
        levels = eliminate(chunk, request[1])
        for trace, covariance in zip(traces, covariances, strict=True):
            for level, moments in zip(levels, moments_by_level(chunk, levels, covariance), strict=True):
                trace[level.covariance.places] += along(level, level.total(expected_squares(level, moments)))
    return traces
