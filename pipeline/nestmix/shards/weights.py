"""Weights at every level, as conditional weights: a group's weight counts copies of it within its parent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, to_floats
from nestmix.errors import DataError
from nestmix.kernels.long_rows import run_extremes
from nestmix.model.structure import Level, Structure
from nestmix.shards.group_parts import GroupParts
from nestmix.shards.tree import Tree
from nestmix.spec.schema import OBSERVATION, Weights

# Weights stored in single precision, or as ratios, differ in their last digits within a group.
SAME_WEIGHT = 1e-6


@dataclass(frozen=True)
class LevelWeights:
    """One array for each level, outermost first, then one for the rows. None stands for all ones."""

    conditional: tuple[Floats | None, ...]

    @property
    def rows(self) -> Floats | None:
        return self.conditional[-1]

    def at(self, level: int, tree: Tree) -> Floats:
        weights = self.conditional[level]
        return np.ones(_count(tree, level)) if weights is None else weights

    def replaced(self, level: int, weights: Floats | None) -> "LevelWeights":
        return replace(self, conditional=(*self.conditional[:level], weights, *self.conditional[level + 1 :]))

    def times(self, level: int, factors: Floats, tree: Tree) -> "LevelWeights":
        return self.replaced(level, self.at(level, tree) * factors)

    def cumulative(self, tree: Tree) -> list[Floats | None]:
        """The unconditional weights: the product down to each level, and to the rows."""
        products = [self.conditional[0]]
        for level, weights in enumerate(self.conditional[1:]):
            parents = products[-1]
            if parents is None:
                products.append(weights)
                continue
            above = tree.to_children(parents, level)
            products.append(above if weights is None else above * weights)
        return products

    def of_groups(self, tree: Tree) -> list[Floats | None]:
        """`cumulative`, without the rows'."""
        return LevelWeights(self.conditional[:-1]).cumulative(tree)

    def total(self, tree: Tree) -> Floats:
        """The unconditional weight of each row."""
        weights = self.cumulative(tree)[-1]
        return np.ones(_count(tree, tree.depth)) if weights is None else weights


def _count(tree: Tree, level: int) -> int:
    return int(tree.starts[0][-1]) if level == tree.depth else tree.count(level)


def level_of(name: str, structure: Structure) -> int:
    """The position of a weight's level; the rows come after the last level."""
    level = len(structure.levels) if name == OBSERVATION else structure.level_named(name)
    if level is None or (structure.as_declared().crossed and name != OBSERVATION):
        raise DataError(f"'{name}' is crossed with another grouping, so a weight for its groups has no meaning.")
    return level


def group_values(values: Floats, column: str, table: pa.Table, tree: Tree, level: int, grouping: Level) -> Floats:
    """A weight column's value in each group, which must be the same in all the group's rows."""
    first = tree.starts[level][:-1]
    low, high = run_extremes(values, tree.starts[level])
    varying = np.flatnonzero(high - low > SAME_WEIGHT * high)
    if len(varying):
        group = varying[0]
        keys = table.select(grouping.keys).slice(first[group], 1).to_pylist()[0]
        raise DataError(
            f"The weight '{column}' varies within a group of '{grouping.name}': it runs from {low[group]:g} to "
            f"{high[group]:g} where {keys}. A group's weight must be the same in all its rows."
        )
    middle: Floats = (high + low) / 2
    return middle


def read_weights(table: pa.Table, tree: Tree, structure: Structure, spec: Weights | None) -> LevelWeights:
    """The conditional weights, before any scaling."""
    weights = LevelWeights((None,) * (tree.depth + 1))
    if spec is None:
        return weights
    for level, column in sorted((level_of(name, structure), column) for name, column in spec.columns.items()):
        given = to_floats(table[column])
        if level < tree.depth:
            given = group_values(given, column, table, tree, level, structure.levels[level])
        conditional = given if spec.conditional else _to_conditional(given, level, weights, tree)
        if spec.kind == "frequency":
            _check_whole_numbers(conditional, column)
        weights = weights.replaced(level, conditional)
    return weights


def _check_whole_numbers(copies: Floats, column: str) -> None:
    fractional = abs(copies - np.round(copies)) > SAME_WEIGHT * copies
    if fractional.any():
        raise DataError(
            f"Frequency weights count copies, but '{column}' gives {copies[fractional][0]:g}. "
            "Use 'kind: sampling' for weights that are not whole numbers."
        )


def _to_conditional(unconditional: Floats, level: int, above: LevelWeights, tree: Tree) -> Floats:
    parents = above.cumulative(tree)[level - 1] if level else None
    return unconditional if parents is None else unconditional / tree.to_children(parents, level - 1)


def column_weights(weights: LevelWeights, level: int, tree: Tree, spec: Weights | None) -> Floats:
    """A level's weights as a column of the data would hold them: conditional, or including those above."""
    stored = (weights.conditional if spec and spec.conditional else weights.cumulative(tree))[level]
    return weights.at(level, tree) if stored is None else stored


def passed_down(
    after: Floats, before: Floats, level: int, tree: Tree, known: Sequence[Floats] = ()
) -> dict[int, Floats]:
    """Factors for the conditional weights of the levels down to `level`, whose own go from `before` to `after`.

    With f = Σ after / Σ before over a group, its factor is its f over its parent's. Left on the lowest level, the
    change would only alter how large the groups seem, and not how much they count. `after` may have replicates first.
    `known` has the f of the outer levels whose groups are split, for each of their parts.
    """
    factors = {}
    change = after / before
    for parent in reversed(range(level)):
        after, before = (np.add.reduceat(weights, tree.children[parent][:-1], axis=-1) for weights in (after, before))
        of_parent = known[parent] if parent < len(known) else after / before
        above = tree.to_children(of_parent, parent)
        factors[parent + 1] = np.divide(change, above, out=np.ones(above.shape), where=above > 0)
        change = of_parent
    return factors | {0: change}


def scaling_sums(rows: Floats, tree: Tree) -> Floats:
    """The sum, the count of nonzeros and the sum of squares of each innermost group's row weights: (3, …, groups)."""
    level = tree.depth - 1
    present = (rows > 0).astype(np.float64)
    return np.array([tree.row_sums(terms, level) for terms in (rows, present, rows**2)])


def scaled(weights: LevelWeights, tree: Tree, scale: str, whole: Floats | None = None) -> LevelWeights:
    """Two-level weights under one of the three scalings. A row of weight zero is not counted in its group's size.

    Where the tree has parts of the groups, `whole` has each one's `scaling_sums` over its whole group.
    """
    rows = weights.rows
    if scale == "none" or rows is None:
        return weights
    level = tree.depth - 1
    sums, sizes, squares = scaling_sums(rows, tree) if whole is None else whole
    if scale == "gk":
        return weights.times(level, ratio(sums, sizes), tree).replaced(level + 1, (rows > 0).astype(np.float64))
    factor = ratio(sizes, sums) if scale == "size" else ratio(sums, squares)
    return weights.replaced(level + 1, rows * tree.to_rows(factor, level))


def final_weights(table: pa.Table, tree: Tree, structure: Structure, spec: Weights | None) -> LevelWeights:
    """The conditional weights that the fit uses: read from the table, and scaled."""
    whole = None
    if structure.split_scaling:
        whole = GroupParts.of(table, tree, structure, tree.depth - 1).whole(structure.split_scaling)
    return scaled(read_weights(table, tree, structure, spec), tree, spec.scale if spec else "none", whole)


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, and 0 where the denominator is 0: such a group has dropped out."""
    quotient: Floats = np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)
    return quotient
