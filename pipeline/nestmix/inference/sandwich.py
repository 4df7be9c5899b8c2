"""The meat of the sandwich: the spread of the clusters' weighted scores, within strata."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Hashes, sum_by
from nestmix.engines.model_rows import Model
from nestmix.errors import DataError
from nestmix.estimation.likelihood import GroupScores, Problem
from nestmix.execution.executor import Executor
from nestmix.execution.parts import lazy
from nestmix.inference.cluster_totals import Clusters, as_dense, cell_sums, cluster_totals, scaled, side_by_side, summed
from nestmix.kernels.segments import segment_dot
from nestmix.shards.sharding import Shard
from nestmix.shards.survey_design import SurveyDesign, empty_cluster_notes

_ENOUGH_CLUSTERS = 30
Scores = Callable[[Shard], Iterable[GroupScores]]


@dataclass(frozen=True)
class Meat:
    matrix: Floats
    clusters: int
    strata: int
    notes: list[str]


def meat_of(executor: Executor, problem: Problem, scores: Scores, design: SurveyDesign | None) -> Meat:
    """The clusters of a `design` that have no rows here have scores of zero."""
    vce = problem.model.spec.vce
    tables = lazy(_group_scores, problem.shards, problem.model, scores)
    clusters = executor.keep(cluster_totals(executor, problem, tables, vce.cluster is not None))
    by_stratum = executor.reduce(_stratum_totals, clusters)
    strata = np.array(sorted(by_stratum), np.uint64)
    totals = np.array([by_stratum[stratum] for stratum in strata.tolist()])
    counts, unsampled, notes = totals[:, 0], np.ones(len(strata)), []
    if design:
        notes += empty_cluster_notes(design, {stratum: round(own[0]) for stratum, own in by_stratum.items()})
        counts, unsampled = np.transpose([(design[own].clusters, 1 - design[own].sampled) for own in strata.tolist()])
    # A stratum that was taken whole has no variance to show.
    single, present = (counts == 1) & (unsampled > 0), totals[:, 0].sum()
    if present < 2 or (single.all() and vce.single_cluster != "center"):
        raise DataError("Robust errors need at least two clusters" + (" in some stratum." if vce.strata else "."))
    means, factors = totals[:, 1:] / counts[:, None], unsampled * counts / np.maximum(counts - 1, 1)
    if single.any():
        if vce.single_cluster is None:
            raise DataError(
                f"{single.sum():,} stratum/strata of '{vce.strata}' hold a single cluster, "
                "which shows no variance. Set "
                "'vce.single_cluster' to certainty (it adds none), center (measure it from the overall mean) "
                "or average (it adds as much as the average stratum)."
            )
        notes.append(
            f"{single.sum():,} stratum/strata with a single cluster were treated by the rule '{vce.single_cluster}'."
        )
        if vce.single_cluster == "center":
            means[single] = totals[:, 1:].sum(axis=0) / counts.sum()
        elif vce.single_cluster == "average":
            factors *= len(single) / (~single).sum()
    if problem.model.spec.weight_kind == "sampling":
        notes += dominance_notes(executor.reduce(_weight_moments, clusters), present)
    # A single cluster that is measured from its own mean adds nothing.
    factors[single] *= vce.single_cluster == "center"
    # Σ (s − mean)(s − mean)′ is expanded, so that sparse scores stay sparse.
    half = (means * factors[:, None]).T @ (totals[:, 1:] - means * counts[:, None] / 2)
    spread = executor.reduce(_squares, clusters, strata, factors) - half - half.T
    return Meat(problem.model.mixing.gram(spread), round(counts.sum()), len(strata), notes)


def _weight_moments(clusters: Clusters) -> Floats:
    return np.array([clusters.weights.sum(), clusters.weights @ clusters.weights])


def dominance_notes(moments: Floats, clusters: float) -> list[str]:
    """By Kish's effective number. The sandwich is too small when a few clusters carry most of the weight."""
    if (effective := moments[0] ** 2 / moments[1]) >= min(_ENOUGH_CLUSTERS, clusters / 2):
        return []
    return [
        f"The clusters differ so much in size or total weight that the {clusters:,.0f} clusters count as about "
        f"{effective:.0f}, so the robust errors are likely too small. A jackknife ('replicates') is more cautious."
    ]


def _group_scores(shard: Shard, model: Model, scores: Scores) -> Clusters:
    """By the working coefficients, and then by the other parameters."""
    values = []
    for own in scores(shard):
        x = own.rows.x
        coded = [cell_sums(own.rows, x.coded.values * own.by_row)] if x.coded.size else []
        values.append(side_by_side([segment_dot(x.dense, own.by_row, own.rows.tree.starts[0]).T, *coded, own.others.T]))
    return Clusters.of_groups(shard, model, values, model.spec.vce.strata, model.spec.vce.cluster)


def _stratum_totals(clusters: Clusters) -> dict[int, Floats]:
    strata, codes = np.unique(clusters.strata, return_inverse=True)
    sums = as_dense(summed(scaled(clusters.scores, clusters.copies), codes, len(strata)))
    return dict(zip(strata.tolist(), np.column_stack([sum_by(codes, clusters.copies), sums]), strict=True))


def _squares(clusters: Clusters, strata: Hashes, factors: Floats) -> Floats:
    scores = scaled(clusters.scores, np.sqrt(factors[np.searchsorted(strata, clusters.strata)] * clusters.copies))
    if scores.size > 0.2 * np.prod(scores.shape):
        scores = as_dense(scores)
    return as_dense(scores.T @ scores)
