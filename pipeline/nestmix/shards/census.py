"""One pass over the shards: the sizes and weights of the groups, and a fingerprint of the sample."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, is_numeric, to_floats
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Call, lazy, total
from nestmix.model.structure import Structure
from nestmix.shards.derived_columns import ROW
from nestmix.shards.fingerprints import digest_rows, strips
from nestmix.shards.frequency_weights import frequencies
from nestmix.shards.plausible_values import value_columns
from nestmix.shards.sharding import Shard, Sharded
from nestmix.shards.shuffle import bucket_count, deal
from nestmix.shards.tree import Keys, encode, first_rows
from nestmix.shards.weights import final_weights
from nestmix.spec.schema import Weights


@dataclass(frozen=True)
class Spread:
    """Adds up across shards to the count, sum, sum of squared deviations, least and greatest of some values."""

    count: float
    sum: float
    squares: float
    least: float
    greatest: float

    @classmethod
    def of(cls, values: Floats | Ints, weights: Floats | None = None) -> "Spread":
        if not len(values):
            return cls(0.0, 0.0, 0.0, np.inf, -np.inf)
        count = float(len(values) if weights is None else weights.sum())
        whole = float(values.sum() if weights is None else values @ weights)
        deviations = values - whole / count
        squares = float(deviations @ (deviations if weights is None else deviations * weights))
        return cls(count, whole, squares, float(values.min()), float(values.max()))

    @property
    def mean(self) -> float:
        return self.sum / self.count

    def shared_by(self, copies: int) -> "Spread":
        """Of rows that were each counted this many times, once for each plausible value."""
        return Spread(self.count / copies, self.sum / copies, self.squares / copies, self.least, self.greatest)

    def __add__(self, other: "Spread") -> "Spread":
        if not self.count or not other.count:
            return self if self.count else other
        count = self.count + other.count
        squares = self.squares + other.squares + (self.mean - other.mean) ** 2 * self.count * other.count / count
        return Spread(
            count, self.sum + other.sum, squares, min(self.least, other.least), max(self.greatest, other.greatest)
        )


@dataclass(frozen=True)
class Census:
    """`sizes` is in rows, by grouping; `weights` sums the scaled unconditional weights of each level, then the rows'.

    `widths` has, by block, how many values of its factor a group holds. `digest` is a sum, so order does not matter.
    """

    sizes: dict[str, Spread]
    weights: list[float]
    widths: dict[int, Spread]
    columns: dict[str, Spread]
    digest: int

    @property
    def fingerprint(self) -> str:
        return f"{self.digest % 2**64:016x}"


def shard_census(sharded: Sharded, weights: Weights | None, summaries: bool = True) -> Callable[[Shard], Census]:
    """What each shard adds, so that another pass over the rows can take it along."""
    values = value_columns(sharded.sample.derivation, sharded.sample.derivation.varying)
    beside = frozenset(column for columns in values.values() for column in columns)
    return Call(_count, (sharded.structure, weights, beside, summaries))


def complete_census(executor: Executor, sharded: Sharded, census: Census) -> Census:
    """From the sum of `shard_census`."""
    structure = sharded.structure
    values = value_columns(sharded.sample.derivation, sharded.sample.derivation.varying)
    for name, columns in values.items():
        if spreads := [census.columns.pop(column) for column in columns if column in census.columns]:
            census.columns[name] = total(spreads).shared_by(len(spreads))
    for placement in structure.crossed:
        partial = lazy(_partial_sizes, sharded.shards, placement.keys)
        dealt = deal(executor, partial, placement.keys, bucket_count(executor, sharded.rows // 20, 2))
        sizes = census.sizes[structure.units[placement.block].name] = executor.reduce(_sizes, dealt, placement.keys)
        census.widths[placement.block] = Spread.of(np.array([sizes.count]))
    if structure.in_parts:
        census.weights[0] = census.sizes[structure.levels[0].name].count
    outermost_first = {
        level.name: census.sizes[level.name] for level in structure.declared if level.name in census.sizes
    }
    return replace(census, sizes=outermost_first | census.sizes)


def _count(shard: Shard, structure: Structure, spec: Weights | None, beside: frozenset[str], summaries: bool) -> Census:
    table, tree = shard.table, shard.tree
    weights = final_weights(table, tree, structure, spec)
    counts = [*map(tree.count, range(tree.depth)), table.num_rows]
    sums = [
        float(count if own is None else own.sum()) for count, own in zip(counts, weights.cumulative(tree), strict=True)
    ]
    sizes, widths = {}, {}
    for index, level in enumerate(structure.levels):
        if level.keys:
            sizes[level.name] = Spread.of(tree.sizes(index))
        for placement in (placement for placement in level.placements if placement.keys):
            group = tree.group_of_rows(index)
            codes, count = encode(table, placement.keys, (group, tree.count(index)))
            sizes[structure.units[placement.block].name] = Spread.of(np.bincount(codes))
            widths[placement.block] = Spread.of(np.bincount(group[first_rows(codes, count)]))
    digest = digest_rows(table.select([name for name in table.schema.names if name not in beside]))
    columns = total(summarize(strip, spec) for strip in strips(table)) if summaries else {}
    return Census(sizes, sums, widths, columns, digest)


def summarize(table: pa.Table, weights: Weights | None = None) -> dict[str, Spread]:
    """Of each numeric column's finite values. Only frequency weights count."""
    columns, counts = {}, frequencies(table, weights)
    for name in (field.name for field in table.schema if is_numeric(field.type) and field.name != ROW):
        values = to_floats(table[name])
        with np.errstate(all="ignore"):
            columns[name] = Spread.of(values, counts)
            if not np.isfinite(columns[name].sum):
                finite = np.isfinite(values)
                columns[name] = Spread.of(values[finite], None if counts is None else counts[finite])
    return columns


def _partial_sizes(shard: Shard, keys: Keys) -> pa.Table:
    codes, count = encode(shard.table, keys)
    columns = {key: shard.table[key].take(first_rows(codes, count)) for key in keys}
    return pa.table(columns | {ROW: np.bincount(codes)})


def _sizes(table: pa.Table, keys: Keys) -> Spread:
    return Spread.of(np.bincount(encode(table, keys)[0], to_floats(table[ROW])))
