"""The cluster bootstrap and the delete-one-cluster jackknife, as weights on the top-level groups.

Clusters are numbered by the hash of their keys within strata. The numbering is done in buckets, so no process holds
them all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats, Hashes, Ints, offsets_of
from nestmix.engines.model_rows import Model
from nestmix.errors import DataError
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, spread, total, zipped
from nestmix.model.structure import Level
from nestmix.replicates.schemes import Attached, Scheme, formula_for
from nestmix.replicates.seeded_draws import draws, row_identities
from nestmix.shards.clusters import hash_of_groups
from nestmix.shards.hashing import hash_rows
from nestmix.shards.sharding import Shard
from nestmix.shards.survey_design import SurveyDesign, empty_cluster_notes
from nestmix.shards.weights import final_weights
from nestmix.spec.schema import Replicates

_MOST_JACKKNIFE = 100_000
_DRAWS_AT_ONCE = 2**20


@dataclass(frozen=True)
class _Asked:
    """Some of a shard's top-level groups, with the hashes of their strata and clusters."""

    groups: Ints
    strata: Hashes
    clusters: Hashes


@dataclass(frozen=True)
class _Numbered:
    """For each top-level group of a shard: its cluster's number, and its full-sample weight."""

    numbers: Ints
    weights: Floats


class Resampled(Scheme):
    def __init__(
        self, executor: Executor, spec: Replicates, shards: Parts[Shard], model: Model, design: SurveyDesign | None
    ) -> None:
        self._spec = spec
        buckets = executor.shuffle(_ask, shards, len(shards), spec, model.structure.levels[0], len(shards))
        counts = executor.map(_count, buckets)
        by_stratum = total(counts)
        strata = sorted(by_stratum)
        # A design's clusters that have no rows here take the last numbers of their strata.
        sizes = np.array([design[stratum].clusters if design else by_stratum[stratum] for stratum in strata])
        notes = empty_cluster_notes(design, by_stratum) if design else []
        self._starts = offsets_of(sizes)
        if (sizes == 1).all() or sum(by_stratum.values()) < 2:
            raise DataError("Resampling needs at least two clusters" + (" in some stratum." if spec.strata else "."))
        if (sizes == 1).any() and spec.single_cluster is None:
            raise DataError(
                f"{(sizes == 1).sum():,} stratum/strata of '{spec.strata}' hold a single cluster, "
                "which cannot be resampled. "
                "Merge them, or set 'replicates.single_cluster: certainty' to keep them in every replicate."
            )
        reached, firsts = dict(zip(strata, self._starts.tolist(), strict=False)), []
        for own in counts:
            firsts.append({stratum: reached[stratum] for stratum in own})
            reached |= {stratum: reached[stratum] + count for stratum, count in own.items()}
        answers = executor.shuffle(_answer, zipped(buckets, spread(firsts)), len(shards))
        self._numbered = executor.persist(_number, zipped(shards, answers), model)
        df, clusters = int(sizes.sum()) - len(sizes), np.repeat(sizes, sizes) if spec.method == "jackknife" else None
        if clusters is None:
            self.formula = replace(formula_for(spec, spec.count or 0, df=df), notes=notes)
            return
        if len(clusters) > _MOST_JACKKNIFE:
            raise DataError(
                f"The jackknife would need {len(clusters):,} fits; the limit is {_MOST_JACKKNIFE:,}. Use the bootstrap."
            )
        self._deleted = np.flatnonzero(clusters > 1)
        rscales = (1 - 1 / clusters[self._deleted]).tolist()
        self.formula = replace(formula_for(spec, len(self._deleted), rscales, df), notes=notes)

    def attachments(self, replicates: Sequence[int]) -> Parts[Attached]:
        stratified = self._spec.strata is not None
        if self._spec.method == "jackknife":
            deleted = self._deleted[np.array(replicates) - 1]
            return lazy(_jackknife, self._numbered, deleted, self._starts, stratified)
        return lazy(_bootstrap, self._numbered, replicates, self._starts, stratified, self._spec.seed)


def _ask(shard: Shard, spec: Replicates, top: Level, buckets: int) -> list[_Asked]:
    strata = hash_of_groups(shard, top, spec.strata, "stratum")
    if spec.cluster:
        clusters = hash_of_groups(shard, top, spec.cluster, "cluster")
    else:
        clusters = hash_rows(shard.table, top.keys)[shard.tree.starts[0][:-1]] if top.keys else row_identities(shard)
    # Buckets are ranges of the hash, so that the numbering does not depend on how many there are.
    bucket = (clusters >> np.uint64(32)) * np.uint64(buckets) >> np.uint64(32)
    chosen = (np.flatnonzero(bucket == index) for index in range(buckets))
    return [_Asked(groups, strata[groups], clusters[groups]) for groups in chosen]


def _distinct(asked: list[_Asked]) -> tuple[Hashes, Ints]:
    """The stratum of each distinct cluster in order, and each asked group's position among them."""
    strata, clusters = np.concatenate([own.strata for own in asked]), np.concatenate([own.clusters for own in asked])
    order = np.lexsort((clusters, strata))
    new = np.ones(len(order), bool)
    new[1:] = (np.diff(strata[order]) != 0) | (np.diff(clusters[order]) != 0)
    positions = np.empty(len(order), np.int64)
    positions[order] = np.cumsum(new) - 1
    return strata[order][new], positions


def _count(asked: list[_Asked]) -> dict[int, int]:
    strata, counts = np.unique(_distinct(asked)[0], return_counts=True)
    return dict(zip(strata.tolist(), counts.tolist(), strict=True))


def _answer(pair: tuple[list[_Asked], dict[int, int]]) -> list[tuple[Ints, Ints]]:
    asked, firsts = pair
    strata, positions = _distinct(asked)
    names, begins, counts = np.unique(strata, return_index=True, return_counts=True)
    numbers = np.arange(len(strata)) + np.repeat(
        np.array([firsts[name] for name in names.tolist()], np.int64) - begins, counts
    )
    answers = np.split(numbers[positions], np.cumsum([len(own.groups) for own in asked])[:-1])
    return [(own.groups, answer) for own, answer in zip(asked, answers, strict=True)]


def _number(pair: tuple[Shard, list[tuple[Ints, Ints]]], model: Model) -> _Numbered:
    shard, answers = pair
    numbers = np.empty(shard.tree.count(0), np.int64)
    for groups, own in answers:
        numbers[groups] = own
    return _Numbered(
        numbers, final_weights(shard.table, shard.tree, model.structure, model.spec.weights).at(0, shard.tree)
    )


def _bootstrap(groups: _Numbered, replicates: Sequence[int], starts: Ints, stratified: bool, seed: int) -> Attached:
    """Rao and Wu's rule in strata: n − 1 draws from n clusters, each weighing n/(n − 1)."""
    sizes = np.diff(starts)
    drawn = offsets_of(sizes - stratified)
    own = sizes[np.searchsorted(starts, groups.numbers, side="right") - 1]
    by_replicate = np.zeros((len(replicates), len(own)))
    for times, replicate in zip(by_replicate, replicates, strict=True):
        for first in range(0, drawn[-1], _DRAWS_AT_ONCE):
            index = np.arange(first, min(first + _DRAWS_AT_ONCE, drawn[-1]))
            stratum = np.searchsorted(drawn, index, side="right") - 1
            picked = np.sort(
                starts[stratum] + (draws(index.view(np.uint64), seed, replicate) * sizes[stratum]).astype(np.int64)
            )
            times += np.searchsorted(picked, groups.numbers, side="right") - np.searchsorted(picked, groups.numbers)
    return {0: groups.weights * np.where(own > 1, by_replicate * own / np.maximum(own - stratified, 1), 1.0)}


def _jackknife(groups: _Numbered, deleted: Ints, starts: Ints, stratified: bool) -> Attached:
    """In strata, the rest of the deleted cluster's stratum makes up its weight."""
    strata = np.searchsorted(starts, deleted, side="right")[:, None]
    low, high = starts[strata - 1], starts[strata]
    beside = stratified & (groups.numbers >= low) & (groups.numbers < high)
    factors = np.where(beside, (high - low) / (high - low - 1), 1.0) * (groups.numbers != deleted[:, None])
    return {0: groups.weights * factors}
