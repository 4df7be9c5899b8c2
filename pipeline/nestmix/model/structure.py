"""How the groupings relate: a chain of nested levels inside the shards, and the factors that cross it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from nestmix.arrays import Floats
from nestmix.errors import DataError
from nestmix.spec.random_effects import RandomBlock
from nestmix.spec.schema import ALL

Keys = tuple[str, ...]


@dataclass(frozen=True)
class Grouping:
    name: str
    keys: Keys


@dataclass(frozen=True)
class Placement:
    """A block's effects within one group of a level.

    With `keys`, the group has a set of effects for each of their values, `width` at most. They are independent
    copies, unless `joint`: then the block's covariance runs over the values.
    """

    block: int
    keys: Keys = ()
    width: int = 1
    joint: bool = False

    @property
    def copies(self) -> int:
        return 1 if self.joint else self.width


@dataclass(frozen=True)
class Level:
    """`keys` is None where each row is its own group, in a model with no nested effects."""

    name: str
    keys: Keys | None
    placements: tuple[Placement, ...] = ()


@dataclass(frozen=True)
class Structure:
    """`levels` is outermost first and never empty. `crossed` spans the shards. `units` has each block's grouping.

    The groups of the first `split` levels span the shards. A shard's tree has parts of them, with their weights but
    without their effects, which are among the crossed. `declared` then has the levels as they were.
    """

    levels: tuple[Level, ...]
    crossed: tuple[Placement, ...]
    units: tuple[Grouping, ...]
    iterative: bool = False
    """Whether the crossed effects are solved for iteratively, and not in a dense block."""
    declared: tuple[Level, ...] = ()
    split: int = 0
    split_sizes: tuple[dict[int, Floats], ...] = field(default=(), compare=False)
    """For each split level, the rows of its groups, by the hash of their keys."""
    split_scaling: dict[int, Floats] = field(default_factory=dict, compare=False)
    """Where the innermost groups are split, the sums by which their rows' weights are scaled."""

    @property
    def placements(self) -> list[Placement]:
        return [*(placement for level in self.levels for placement in level.placements), *self.crossed]

    @property
    def nested(self) -> bool:
        return not self.crossed and all(placement.joint or not placement.keys for placement in self.placements)

    @property
    def path_keys(self) -> Keys:
        """The columns that tell the innermost groups apart."""
        return tuple(dict.fromkeys(key for level in self.levels for key in level.keys or ()))

    def level_named(self, name: str) -> int | None:
        return next((index for index, level in enumerate(self.levels) if level.name == name), None)

    def widened(self, widths: Mapping[int, int]) -> "Structure":
        def widen(placements: Sequence[Placement]) -> tuple[Placement, ...]:
            return tuple(replace(item, width=widths.get(item.block, item.width)) for item in placements)

        levels = tuple(replace(level, placements=widen(level.placements)) for level in self.levels)
        return replace(self, levels=levels, crossed=widen(self.crossed))

    def with_crossed(self, blocks: Collection[int]) -> "Structure":
        """These blocks taken out of their levels and into the dense block."""
        moved = tuple(item for item in self.placements if item.block in blocks)
        levels = tuple(
            replace(level, placements=tuple(item for item in level.placements if item not in moved))
            for level in self.levels
        )
        return replace(self, levels=levels, crossed=self.crossed + moved)

    def with_top_split(self) -> "Structure":
        """The outermost level that is still whole, split as well."""
        outer, top, inner = self.levels[: self.split], self.levels[self.split], self.levels[self.split + 1 :]
        keys = tuple(dict.fromkeys(key for level in (*outer, top) for key in level.keys or ()))
        return replace(
            self,
            levels=(*outer, replace(top, placements=()), *inner),
            crossed=self.crossed + tuple(replace(item, keys=keys) for item in top.placements),
            declared=self.declared or self.levels,
            split=self.split + 1,
        )

    @property
    def in_parts(self) -> bool:
        """Whether even the innermost groups are split, so that any row may lie in any shard."""
        return self.split == len(self.levels)

    def as_declared(self) -> "Structure":
        """As the user sees it, wherever the effects are worked out."""
        if not self.split:
            return self
        return Structure((*self.declared[: self.split], *self.levels[self.split :]), (), self.units)

    def in_one_group(self) -> "Structure":
        """The crossed factors as effects of a single group around all the data, which quadrature needs."""
        inner = tuple(level for level in self.levels if level.keys is not None)
        return replace(self, levels=(Level(ALL, (), self.crossed), *inner), crossed=())

    def describe(self) -> str:
        if self.declared:
            return self.as_declared().describe()

        def names(placements: Sequence[Placement]) -> str:
            return ", ".join(dict.fromkeys(self.units[item.block].name for item in placements))

        chain = " > ".join(level.name for level in self.levels if level.keys is not None)
        if self.crossed:
            solver = "by the iterative solver" if self.iterative else "in one dense block"
            return f"crossed: {f'sharded by {chain}; ' if chain else ''}{names(self.crossed)} {solver}"
        inside = [
            f"{names(local)} crossed within {level.name}"
            for level in self.levels
            if (local := [item for item in level.placements if item.keys and not item.joint])
        ]
        return "; ".join([f"nested: {chain}", *inside]) if self.placements else "no random effects"


def units_of(blocks: Sequence[RandomBlock]) -> tuple[Grouping, ...]:
    """For each block, the grouping that has one set of its effects in each group."""
    named = {frozenset(block.keys): Grouping(block.group, block.keys) for block in blocks}
    units = []
    for block in blocks:
        keys = tuple(dict.fromkeys((*block.keys, block.factor))) if block.factor else block.keys
        taken = any(grouping.name == block.factor for grouping in named.values())
        units.append(named.setdefault(frozenset(keys), Grouping(":".join(keys) if taken else str(block.factor), keys)))
    return tuple(units)


def groupings_of(blocks: Sequence[RandomBlock]) -> list[Grouping]:
    """The groupings that could be levels: the declared groups, and factors with independent effects."""
    found: dict[frozenset[str], Grouping] = {}
    for block, unit in zip(blocks, units_of(blocks), strict=True):
        for grouping in (Grouping(block.group, block.keys), *([] if _joint(block) else [unit])):
            if grouping.keys:
                found.setdefault(frozenset(grouping.keys), grouping)
    return list(found.values())


def declared_nesting(groupings: Sequence[Grouping]) -> set[tuple[str, str]]:
    """The pairs (inner, outer) that the keys alone settle."""
    return {
        (inner.name, outer.name) for inner in groupings for outer in groupings if set(inner.keys) >= set(outer.keys)
    }


def arrange(
    blocks: Sequence[RandomBlock], nesting: Collection[tuple[str, str]], counts: Mapping[str, int]
) -> Structure:
    """The chain runs through the grouping with the most effects, and takes in all that nest with it."""
    groupings, units = groupings_of(blocks), units_of(blocks)

    def effects(grouping: Grouping) -> int:
        own = [block.terms for block, unit in zip(blocks, units, strict=True) if unit.name == grouping.name]
        return counts.get(grouping.name, 0) * sum(terms.intercept + len(terms.products) for terms in own)

    chain: list[Grouping] = []
    for candidate in sorted(groupings, key=effects, reverse=True):
        if all((candidate.name, other.name) in nesting or (other.name, candidate.name) in nesting for other in chain):
            chain.append(candidate)
    chain.sort(
        key=lambda inner: (sum((inner.name, outer.name) in nesting for outer in groupings), groupings.index(inner))
    )
    crossing = [unit for unit in units if unit not in chain]
    intercepts = [unit for block, unit in zip(blocks, units, strict=True) if block.terms.intercept]
    for first, second in product(intercepts, (unit for unit in crossing if unit in intercepts)):
        if first != second and {(first.name, second.name), (second.name, first.name)} <= set(nesting):
            raise same_grouping(first.name, second.name)
    placed: dict[str | None, list[Placement]] = {}
    for index, (block, unit) in enumerate(zip(blocks, units, strict=True)):
        home = block.group if _joint(block) else unit.name
        around = [grouping.name for grouping in chain if (home, grouping.name) in nesting]
        level = home if home in around else around[-1] if around else None
        if _joint(block) and level != home and block.keys:
            raise DataError(f"The exchangeable factor '{block.factor}' needs '{block.group}' to be a nested level.")
        placed.setdefault(level, []).append(Placement(index, () if level == unit.name else unit.keys, 1, _joint(block)))
    levels = tuple(Level(grouping.name, grouping.keys, tuple(placed.get(grouping.name, ()))) for grouping in chain)
    return Structure(levels or (Level("", None),), tuple(placed.get(None, ())), units)


def same_grouping(first: str, second: str) -> DataError:
    return DataError(
        f"'{first}' and '{second}' are the same grouping of the rows, so their variances cannot be told apart. "
        "Remove one of them."
    )


def _joint(block: RandomBlock) -> bool:
    return block.factor is not None and block.covariance == "exchangeable"
