"""Done once: each group's rows shrink to as many as it has effects, and the rest to one cross product."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.cells import Cells, LevelCells
from nestmix.engines.fit_runs import FitRuns
from nestmix.engines.model_rows import Model, Rows
from nestmix.kernels.householder import absorb
from nestmix.kernels.long_rows import cross_products
from nestmix.kernels.segments import segment_gram
from nestmix.model.random_part import consecutive
from nestmix.shards.tree import Tree
from nestmix.shards.weights import LevelWeights


@dataclass(frozen=True)
class Totals:
    """What no parameter changes: the sample size that the likelihood counts, and Σ log w of precision weights.

    Each is a number, or an array over some fits.
    """

    count: Any
    log_precision: Any


@dataclass(frozen=True)
class SparseProducts:
    """Of the sparse columns: with each leaf's path, innermost first (Q, cells); with [X y]; and with themselves.

    The last are `values` at `rows` and `columns` of a lower triangle. Only `coupling` lacks the groups' weights.
    """

    cells: tuple[LevelCells, ...]
    coupling: Floats
    with_dense: Floats
    rows: Ints
    columns: Ints
    values: Floats

    def add_own_products(self, lower: Floats) -> None:
        count = self.with_dense.shape[1]
        lower[count:, :count] += self.with_dense
        lower[count + self.rows, count + self.columns] += self.values


@dataclass(frozen=True)
class Reduced:
    """`kept[level]` is (q, columns, groups) over the columns [own Z, …, outermost Z, dense X, y].

    `gram` is the weighted cross product, over [X, y], of the rows that no group kept. With `fits`, it and every other
    sum over the groups gain a last axis, for the fits.
    """

    tree: Tree
    kept: tuple[Floats, ...]
    weights: LevelWeights
    gram: Floats
    totals: Totals
    sparse: SparseProducts | None
    fits: FitRuns | None = None

    @property
    def columns(self) -> int:
        return len(self.gram) + (len(self.sparse.with_dense) if self.sparse else 0)


def chunk_rows(model: Model) -> int:
    working, crossed = model.working, len(model.structure.crossed)
    columns = len(working.center) + sum(model.parameters.random.sizes) + 1 + 5 * (len(working.coded.terms) + crossed)
    # Each chunk holds some values for every crossed effect.
    effects = sum(map(model.parameters.random.size_of, model.structure.crossed))
    return max(3_000_000 // columns, 2_000, 6 * effects)


def reduce_rows(rows: Rows, model: Model) -> tuple[tuple[Floats, ...], Floats]:
    """The kept rows of each level, and the rows left over, weighted at every level but the outermost."""
    sizes = model.parameters.random.sizes
    inner_first = [rows.z[span] for span in reversed(consecutive(sizes))]
    left = np.concatenate([*inner_first, rows.x.dense, rows.y[None]])
    return reduce_columns(left, rows.tree, rows.weights, sizes)


def reduce_columns(
    left: Floats, tree: Tree, weights: LevelWeights, sizes: Sequence[int]
) -> tuple[tuple[Floats, ...], Floats]:
    """The same of [Z, dense X, y], with the innermost level's Z first. The array is spent."""
    kept = []
    for level in reversed(range(tree.depth)):
        if (own := weights.conditional[level + 1]) is not None:
            left *= np.sqrt(own if level + 1 == tree.depth else tree.to_rows(own, level + 1))
        kept.append(np.zeros((sizes[level], len(left), tree.count(level))))
        absorb(kept[-1], left, tree.starts[level].view(np.uint64))
        left = left[sizes[level] :]
    return tuple(reversed(kept)), left


def row_counts(rows: Rows, model: Model) -> Floats:
    """How many observations each row stands for, leaving out the weight of its top-level group."""
    weights = rows.weights.replaced(0, None)
    return (weights.replaced(rows.tree.depth, None) if model.spec.weight_kind == "precision" else weights).total(
        rows.tree
    )


def totals_by_group(rows: Rows, model: Model) -> Floats:
    """(2, top-level groups): the terms of `Totals`, before the groups' own weights."""
    precise = model.spec.weight_kind == "precision" and rows.weights.rows is not None
    counts = row_counts(rows, model)
    log_precision = np.log(rows.weights.at(rows.tree.depth, rows.tree)) if precise else np.zeros_like(counts)
    return rows.tree.row_sums(np.array([counts, log_precision]), 0)


def reduce_versions(versions: Sequence[Rows], model: Model) -> list[Reduced]:
    """Versions that differ in their top-level weights alone share one reduction."""
    families: dict[tuple[int, ...], list[int]] = {}
    for index, rows in enumerate(versions):
        families.setdefault((id(rows.y), *map(id, rows.weights.conditional[1:])), []).append(index)
    reduced, sparse = {}, _sparse_products(versions, model)
    for members in families.values():
        rows = versions[members[0]]
        tree, (kept, left), totals = rows.tree, reduce_rows(rows, model), totals_by_group(rows, model)
        tops = np.array([versions[index].weights.at(0, tree) for index in members])
        if len(members) > 2 and len(left) * tree.count(0) < 4 * left.shape[1]:
            grams = np.tensordot(tops, segment_gram(left, np.ones(left.shape[1]), tree.starts[0]), (1, 2))
        else:
            grams = np.array([cross_products(left, None if (top == 1).all() else tree.to_rows(top, 0)) for top in tops])
        for index, gram, own in zip(members, grams, tops @ totals.T, strict=True):
            # The rows' weights are spent, and holding them would cost more than all the rest.
            weights = versions[index].weights.replaced(tree.depth, None)
            reduced[index] = Reduced(tree, kept, weights, gram, Totals(*own), sparse[index])
    return [reduced[index] for index in range(len(versions))]


def _sparse_products(versions: Sequence[Rows], model: Model) -> list[SparseProducts | None]:
    """Versions share their cells, and whatever their weights leave the same."""
    first, tree = versions[0], versions[0].tree
    if not (sparse := first.x.coded.beside(first.crossed)).size:
        return [None] * len(versions)
    cells, found = Cells.of(tree, sparse), list[SparseProducts | None]()
    z = np.concatenate([first.z[span] for span in reversed(consecutive(model.parameters.random.sizes))])
    couplings: dict[int, Floats] = {}
    grams: dict[tuple[int, ...], tuple[Ints, Ints, Floats]] = {}
    for rows in versions:
        own, weights = rows.weights.rows, rows.weights.total(tree)
        if id(own) not in couplings:
            couplings[id(own)] = cells.sums(sparse, z if own is None else z * own)
        if (key := tuple(map(id, rows.weights.conditional))) not in grams:
            grams[key] = sparse.gram_entries(weights)
        with_dense = sparse.sums(np.vstack([rows.x.dense, rows.y]) * weights).T
        found.append(SparseProducts(cells.levels, couplings[id(own)], with_dense, *grams[key]))
    return found
