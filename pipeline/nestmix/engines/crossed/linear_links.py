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
    """S, and as `lower` the fixed columns of U′V⁻¹U for the nested effects' V.

    A level takes F′F off U′U, where F = root′·Z′V⁻¹U before its own effects go, and root·root′ is their covariance K.
    """
    (fit, covariances), links, log_det = request, Links.empty(blocks), 0.0
    columns, count = chunks[0][0].columns, len(chunks[0][0].gram)
    lower, with_coded = np.zeros((columns, count)), np.zeros((columns - count, columns - count - blocks.size))
    for chunk in (fits[fit] for fits in chunks):
        assert chunk.sparse
        eliminate(replace(chunk, sparse=None), covariances, lower[:count])
        lower[count:] += chunk.sparse.with_dense
        links.add_products(*_among_crossed(chunk.sparse, with_coded.shape[1]))
        coded = chunk.sparse.columns < with_coded.shape[1]
        with_coded[chunk.sparse.rows[coded], chunk.sparse.columns[coded]] += chunk.sparse.values[coded]
        for own in eliminate(chunk, covariances):
            assert own.cells and own.coupling is not None
            log_det += float(own.total(own.log_det))
            root = transposed(
                own.conditional_root if own.weights is None else own.conditional_root * np.sqrt(own.weights)
            )
            dense = product(transposed(own.rows[:, : own.size]), own.rows[:, own.size + own.above :])
            values = own.cells.apply(root, own.coupling)
            own.cells.add_with_dense(values, -product(root, dense), lower)
            if with_coded.size:
                kernels.subtract_with_fixed(values, own.cells.index, own.cells.starts.view(np.uint64), with_coded)
            links.subtract(own.cells, values)
    lower = np.hstack([lower, np.pad(with_coded, ((count, 0), (0, 0)))])
    return links, ShardSums(lower, np.asarray(log_det), total(fits[fit].totals for fits in chunks), None)


def _among_crossed(sparse: SparseProducts, skipped: int) -> tuple[Array, Array, Floats]:
    own = sparse.columns >= skipped
    return sparse.rows[own] - skipped, sparse.columns[own] - skipped, sparse.values[own]


def pattern(size: int, chunks: Chunks) -> Iterator[tuple[LevelCells, Array, Array]]:
    """`size` counts the crossed effects."""
    for sparse in (fits[0].sparse for fits in chunks):
        assert sparse
        yield sparse.cells[-1], *_among_crossed(sparse, len(sparse.with_dense) - size)[:2]


def traces_of_shard(chunks: Chunks, request: Request, covariances: Sequence[LowRankSum], directions: int) -> Floats:
    """(covariances, nested directions): ∂ log|V| + tr(covariance·∂M) for each of them."""
    traces = np.zeros((len(covariances), directions))
    for fits in chunks:
        chunk: Reduced = fits[request[0]]
        levels = eliminate(chunk, request[1])
        for trace, covariance in zip(traces, covariances, strict=True):
            for own, moments in zip(levels, moments_by_level(chunk, levels, covariance), strict=True):
                trace[own.covariance.places] += along(own, own.total(expected_squares(own, moments)))
    return traces
