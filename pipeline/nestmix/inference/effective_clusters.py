"""How many clusters each coefficient rests on. Errors from the clusters' spread fail where that is very few.

The measure is Carter, Schnepel and Steigerwald's: Kish's effective number of the clusters' shares in a coefficient's
variance. The shares come from the design alone, under a working model with a random intercept at the top level.
A coefficient of a coded factor is judged by the levels that it compares.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Mask, sum_by
from nestmix.engines.model_rows import Model, Models, Rows, chunks_of, combined
from nestmix.estimation.fitting import Fitted
from nestmix.execution.parts import lazy, total
from nestmix.inference.cluster_totals import (
    Clusters,
    Matrix,
    as_dense,
    cell_sums,
    cluster_totals,
    scaled,
    side_by_side,
    summed,
)
from nestmix.model.families.links import LATENT_VARIANCE
from nestmix.model.residuals.part import is_variance
from nestmix.shards.group_parts import GroupParts, GroupSums
from nestmix.shards.sharding import Shard

# A normal covariate of the clusters rests on a third of them, so a sixth is unusual; more than the upper end suffices.
_USUAL_SHARE, _TOO_FEW = 1 / 6, (1.5, 4.5)
_VALUES_AT_ONCE, _MOST_NAMED = 2**18, 5


def few_cluster_notes(fitted: Fitted, influence: Floats) -> list[list[str]]:
    """`influence` (samples, coefficients, internal columns) turns a row's score into the change that it makes."""
    likelihood, batch, model = fitted.likelihood, fitted.likelihood.batch, fitted.likelihood.model
    spec, lengths = model.spec, np.linalg.norm(influence, axis=2, keepdims=True)
    notes: list[list[str]] = [[]] * len(batch)
    if not (spec.robust or spec.reweighted) or model.structure.as_declared().crossed or not influence.size:
        return notes
    cluster = spec.replicates.cluster if spec.replicates else spec.vce.cluster
    dense = [at for at, column in enumerate(model.design.fixed) if column in model.working.dense]
    influence = model.mixing.rows_to_working((influence / np.where(lengths > 0, lengths, 1.0))[:, dense])
    ratios = _variance_ratios(model, likelihood.estimates(fitted.optima.points))
    whole = None
    if model.structure.split:
        whole = likelihood.executor.reduce(_sums_of_split_groups, batch.shards, batch.models, influence)
    tables = lazy(_group_shares, batch.shards, batch.models, influence, ratios, cluster, whole)
    clusters = cluster_totals(likelihood.executor, batch, tables, cluster is not None)
    counts, totals, squares = likelihood.executor.reduce(_moments, clusters, len(batch))
    by_term = np.zeros((2, *lengths.shape[:2]))
    if model.working.coded.terms:
        by_term[:, 0] = _of_levels(model, totals[0, len(dense) :], squares[0, len(dense) :])
    by_term[:, :, dense] = totals[:, : len(dense)], squares[:, : len(dense)]
    effective = np.divide(by_term[0] ** 2, by_term[1], np.full(by_term[0].shape, np.inf), where=by_term[1] > 0)
    for sample in np.flatnonzero(_too_few(effective, counts[:, None]).any(axis=1)).tolist():
        notes[sample] = _notes_on_effective(model, effective[sample], counts[sample])
    return notes


def _too_few(effective: Floats, clusters: Floats | float) -> Mask:
    return np.asarray(effective < np.clip(_USUAL_SHARE * clusters, *_TOO_FEW))


def _notes_on_effective(model: Model, effective: Floats, clusters: float) -> list[str]:
    spec, few = model.spec, np.flatnonzero(_too_few(effective, clusters))
    names = ", ".join(f"{model.parameters.names[index]} ({effective[index]:.1f})" for index in few[:_MOST_NAMED])
    names += f" and {len(few) - _MOST_NAMED:,} more" * (len(few) > _MOST_NAMED)
    return [
        f"Some coefficients rest on very few of the {clusters:,.0f} clusters, in effect this many: {names}. Their "
        f"{'replicate' if spec.replicates else 'robust'} errors and tests cannot be trusted, and may be far too small."
    ]


def _of_levels(model: Model, totals: Floats, squares: Floats) -> Floats:
    """(2, coefficients): the sums of the shares and of their squares, in a contrast of a coefficient's own cells with
    its term's base cells. A cluster with the information s, of its cell's T, has the share s/T²."""
    layout, fixed = model.working.coded, model.design.fixed
    coded = tuple(at for at, column in enumerate(fixed) if column not in model.working.dense)
    plain = replace(layout, coded=coded, within=())
    used, sums, first = plain.contrasts(model.design, fixed) != 0, np.zeros((2, len(fixed))), 0
    inverse = np.divide(1, totals, np.zeros(len(totals)), where=totals > 0)
    for term in layout.terms:
        own = used[cells := slice(first, first + term.cells)]
        compared = own | (~own.any(axis=1, keepdims=True) & own.any(axis=0) & (len(term.factors) == 1))
        sums += np.array([inverse[cells], squares[cells] * inverse[cells] ** 4]) @ compared
        first += term.cells
    return sums


def _variance_ratios(model: Model, estimates: Floats) -> Floats:
    """For each fit, the variance of the top level's intercepts over that of a row."""
    parameters = model.parameters
    named = dict(zip(parameters.names, estimates.T, strict=True))
    between = np.zeros(len(estimates)) + sum(
        named[parameters.random.covariances[item.block].entries[0].name]
        for item in model.structure.as_declared().levels[0].placements
        if not (item.keys or model.design.random[item.block][0].product)
    )
    within = [named[own.name] for own in parameters.reported if own.kind == "residual" and is_variance(own.name)]
    return np.asarray(
        between / (np.mean(within, axis=0) if model.spec.linear else LATENT_VARIANCE.get(model.spec.link_name, 1.0))
    )


def _changes(shard: Shard, models: Models, influence: Floats) -> Iterator[tuple[Shard, Rows, Floats]]:
    """Each chunk, its rows, and the changes (dense coefficients, rows) that their scores make."""
    for chunk, rows in chunks_of(shard, models, _VALUES_AT_ONCE // max(influence.shape[1], 1)):
        if len(models) > 1:
            yield chunk, rows, combined(rows.x.dense, influence.mT, chunk.starts)
        else:
            yield chunk, rows, np.array([rows.x.times(weights) for weights in influence[0]]).reshape(-1, len(rows.y))


def _sums_of_split_groups(shard: Shard, models: Models, influence: Floats) -> GroupSums:
    """Each top-level group's weighted sums of 1, of the changes, and of the cells' values."""
    by_chunk = []
    for chunk, rows, changes in _changes(shard, models, influence):
        weights = rows.weights.replaced(0, None).total(rows.tree)
        sums = rows.tree.row_sums(np.vstack([weights, changes * weights]), 0)
        if rows.x.coded.size:
            sums = np.vstack([sums, as_dense(cell_sums(rows, rows.x.coded.values * weights)).T])
        by_chunk.append(GroupParts.of(chunk.table, chunk.tree, models.first.structure, 0).summed(sums))
    return total(by_chunk)


def _group_shares(
    shard: Shard, models: Models, influence: Floats, ratios: Floats, cluster: str | None, split: GroupSums | None
) -> Clusters:
    model, shares = models.first, []
    for chunk, rows, changes in _changes(shard, models, influence):
        whole = GroupParts.of(chunk.table, chunk.tree, model.structure, 0).whole(split) if split else None
        shares.append(_group_variances(rows, changes, np.repeat(ratios, np.diff(chunk.group_starts(0))), whole))
    # A sampling weight multiplies a group's score, and so enters its variance twice.
    return Clusters.of_groups(shard, model, shares, None, cluster, 2 if model.spec.weight_kind == "sampling" else 1)


def _group_variances(rows: Rows, changes: Floats, ratio: Floats, whole: Floats | None) -> Matrix:
    """(groups, dense coefficients and cells): a′Σ⁻¹a within each top-level group, as its parts within and between.

    `changes` (dense coefficients, rows) has a, and `ratio` each group's ratio of the variances between and within.
    For parts of split groups, `whole` has `_sums_of_split_groups`, and each part takes its share of what lies between.
    """
    tree, weights = rows.tree, rows.weights.replaced(0, None).total(rows.tree)
    part_sizes = tree.row_sums(weights, 0)
    sizes = part_sizes if whole is None else whole[0]
    means = (tree.row_sums(changes * weights, 0) if whole is None else whole[1 : len(changes) + 1]) / sizes
    within = tree.row_sums((changes - tree.to_rows(means, 0)) ** 2 * weights, 0)
    blocks = [(within + means**2 * part_sizes / (1 + ratio * sizes)).T]
    if rows.x.coded.size:
        sums = cell_sums(rows, rows.x.coded.values * weights) if whole is None else whole[len(changes) + 1 :].T
        squares = cell_sums(rows, rows.x.coded.values**2 * weights)
        blocks.append(squares - scaled(sums**2, ratio / (1 + ratio * sizes) * part_sizes / sizes))
    return side_by_side(blocks)


def _moments(clusters: Clusters, samples: int) -> tuple[Floats, Floats, Floats]:
    """For each sample: the number of clusters, and the sums of their shares and of the shares' squares."""
    totals, squares = (
        as_dense(summed(scaled(clusters.scores**power, clusters.copies), clusters.samples, samples)) for power in (1, 2)
    )
    return sum_by(clusters.samples, clusters.copies, samples), totals, squares
