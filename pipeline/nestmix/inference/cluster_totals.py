"""Values of the top-level groups, added up by cluster. Those of coded factors stay sparse."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Hashes, Ints, sum_by
from nestmix.engines.fit_runs import FitRuns
from nestmix.engines.model_rows import Model, Rows
from nestmix.estimation.batch import Batch
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.shards.clusters import hash_of_groups
from nestmix.shards.group_parts import GroupParts
from nestmix.shards.sharding import Shard
from nestmix.shards.shuffle import bucket_count
from nestmix.shards.tree import encode, first_rows
from nestmix.shards.weights import final_weights

Matrix = Any
"""(groups, columns): a NumPy array, or a SciPy CSR array if some of the columns are cells."""


@dataclass(frozen=True)
class Clusters:
    """`copies` is a frequency weight: so many independent clusters have these scores. `weights` sums the rows'.

    The clusters of one sample come after those of another.
    """

    samples: Ints
    strata: Hashes
    keys: Hashes
    scores: Matrix
    copies: Floats
    weights: Floats

    @classmethod
    def of_groups(
        cls,
        shard: Shard,
        model: Model,
        values: Sequence[Matrix],
        strata: str | None,
        cluster: str | None,
        power: int = 1,
    ) -> "Clusters":
        """The top-level groups' `values`, chunk by chunk, times that power of their weights."""
        spec, tree, top = model.spec, shard.tree, model.structure.levels[0]
        weights = final_weights(shard.table, tree, model.structure, spec.weights)
        # Where each row is a group, its frequency weight is already in its score.
        by_row = top.keys is None and spec.weight_kind == "frequency"
        own, copied = weights.at(int(by_row), tree), spec.weight_kind == "frequency" and not cluster
        keys = hash_of_groups(shard, top, cluster, "cluster")
        if model.structure.split and not cluster:
            keys = np.array(GroupParts.of(shard.table, tree, model.structure, 0).groups, np.uint64)
        return cls(
            np.repeat(np.arange(len(shard.starts) - 1), np.diff(shard.group_starts(0))),
            hash_of_groups(shard, top, strata, "stratum"),
            keys,
            scaled(_stacked(values), own ** ((0 if copied else power) - by_row + 0.0)),
            own if copied else np.ones(len(own)),
            tree.row_sums(weights.total(tree), 0),
        )


def cluster_totals(executor: Executor, batch: Batch, groups: Parts[Clusters], merge: bool) -> Parts[Clusters]:
    """Without `merge`, each top-level group is a cluster. Otherwise a cluster's groups may lie in several shards.

    So may the parts of a group that is split.
    """
    if not (merge or batch.model.structure.split):
        return groups
    count = 1 if len(batch) > 1 else bucket_count(executor, int(batch.rows[0]) // 4, batch.model.parameters.count)
    return lazy(_merged, executor.shuffle(_dealt, groups, count, count))


def cell_sums(rows: Rows, values: Floats) -> Matrix:
    """Values (terms, rows) of the coded factors, summed by top-level group and cell."""
    from scipy import sparse

    groups, coded = np.tile(rows.tree.group_of_rows(0), len(values)), rows.x.coded
    return sparse.csr_array((values.ravel(), (groups, coded.index.ravel())), (rows.tree.count(0), coded.size))


def side_by_side(blocks: Sequence[Matrix]) -> Matrix:
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.hstack(blocks)
    from scipy import sparse

    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


def scaled(matrix: Matrix, by_group: Floats) -> Matrix:
    product = matrix * by_group[:, None]
    return product if isinstance(product, np.ndarray) else product.tocsr()


def summed(matrix: Matrix, codes: Ints, count: int) -> Matrix:
    """The sum of the rows with each code."""
    if isinstance(matrix, np.ndarray):
        return np.array([sum_by(codes, column, count) for column in matrix.T]).reshape(matrix.shape[1], count).T
    from scipy import sparse

    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))) @ matrix


def products_by_sample(left: Matrix, right: Matrix, samples: Ints, count: int) -> Floats:
    """left′·right over the rows of each of `count` samples."""
    if count == 1:
        return as_dense(left.T @ right)[None]
    runs = FitRuns([np.searchsorted(samples, np.arange(count + 1))])
    return runs.products(left.T, right.T, None).transpose(2, 0, 1)


def as_dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def _stacked(blocks: Sequence[Matrix]) -> Matrix:
    if isinstance(blocks[0], np.ndarray):
        return np.vstack(blocks)
    from scipy import sparse

    return sparse.vstack(blocks, format="csr")


def _dealt(groups: Clusters, count: int) -> list[Clusters]:
    chosen = (np.flatnonzero(groups.keys % np.uint64(count) == bucket) for bucket in range(count))
    return [Clusters(*(values[own] for values in vars(groups).values())) for own in chosen]


def _merged(pieces: list[Clusters]) -> Clusters:
    names = "samples", "strata", "keys", "copies", "weights"
    samples, strata, keys, copies, weights = (
        np.concatenate([getattr(piece, name) for piece in pieces]) for name in names
    )
    identities = pa.table({"sample": samples, "stratum": strata, "cluster": keys})
    codes, count = encode(identities, identities.schema.names)
    first, scores = first_rows(codes, count), summed(_stacked([piece.scores for piece in pieces]), codes, count)
    return Clusters(samples[first], strata[first], keys[first], scores, copies[first], sum_by(codes, weights, count))
