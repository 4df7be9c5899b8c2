"""How many clusters each coefficient rests on. Errors from the clusters' spread fail where that is very few.

The measure is Carter, Schnepel and Steigerwald's: Kish's effective number of the clusters' shares in a coefficient's
variance. The shares come from the design alone, under a working model with a random intercept at the top level.
A coefficient of a coded factor is judged by the levels that it compares.
"""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.engines.model_rows import Model, Rows, chunks_of
from nestmix.estimation.fitting import Fitted
from nestmix.execution.parts import lazy
from nestmix.inference.cluster_totals import Clusters, Matrix, cell_sums, cluster_totals, scaled, side_by_side
from nestmix.model.families.links import LATENT_VARIANCE
from nestmix.model.residuals.part import is_variance
from nestmix.shards.sharding import Shard

# A normal covariate of the clusters rests on a third of them, so a sixth is unusual; more than the upper end suffices.
_USUAL_SHARE, _TOO_FEW = 1 / 6, (1.5, 4.5)
_VALUES_AT_ONCE, _MOST_NAMED = 2**18, 5


def few_cluster_notes(fitted: Fitted, influence: Floats) -> list[str]:
    """`influence` (coefficients, internal columns) turns a row's score into the change that it makes."""
    likelihood, model = fitted.likelihood, fitted.likelihood.model
    spec, lengths = model.spec, np.linalg.norm(influence, axis=1, keepdims=True)
    if not (spec.robust or spec.reweighted) or model.structure.crossed or not influence.size:
        return []
    cluster = spec.replicates.cluster if spec.replicates else spec.vce.cluster
    dense = [at for at, column in enumerate(model.design.fixed) if column in model.working.dense]
    influence = model.mixing.to_working((influence / np.where(lengths > 0, lengths, 1.0))[dense].T).T
    ratio = variance_ratio(model, model.parameters.report(likelihood.complete(fitted.optimum.point)))
    tables = lazy(_group_shares, likelihood.problem.shards, model, influence, ratio, cluster)
    clusters = cluster_totals(likelihood.executor, likelihood.problem, tables, cluster is not None)
    count, total, squares = likelihood.executor.reduce(_moments, clusters)
    by_term, effective = _of_levels(model, total[len(dense) :], squares[len(dense) :]), np.full(len(lengths), np.inf)
    by_term[:, dense] = total[: len(dense)], squares[: len(dense)]
    np.divide(by_term[0] ** 2, by_term[1], effective, where=by_term[1] > 0)
    return notes_on_effective(model, effective, count[0])


def too_few(effective: Floats, clusters: Floats | float) -> Mask:
    return np.asarray(effective < np.clip(_USUAL_SHARE * clusters, *_TOO_FEW))


def notes_on_effective(model: Model, effective: Floats, clusters: float) -> list[str]:
    spec, few = model.spec, np.flatnonzero(too_few(effective, clusters))
    if not len(few):
        return []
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


def variance_ratio(model: Model, values: Floats) -> Floats:
    """The variance of the top level's intercepts over that of a row. `values` has the estimates on its first axis."""
    parameters = model.parameters
    named = dict(zip(parameters.names, values, strict=True))
    between = sum(
        named[parameters.random.covariances[item.block].entries[0].name]
        for item in model.structure.levels[0].placements
        if not (item.keys or model.design.random[item.block][0].product)
    )
    within = [named[own.name] for own in parameters.reported if own.kind == "residual" and is_variance(own.name)]
    return np.asarray(
        between / (np.mean(within, axis=0) if model.spec.linear else LATENT_VARIANCE.get(model.spec.link_name, 1.0))
    )


def _group_shares(shard: Shard, model: Model, influence: Floats, ratio: Floats, cluster: str | None) -> Clusters:
    chunks = chunks_of(shard, model, _VALUES_AT_ONCE // max(len(influence), 1))
    shares = [group_variances(rows, influence, ratio) for _, rows in chunks]
    # A sampling weight multiplies a group's score, and so enters its variance twice.
    return Clusters.of_groups(shard, model, shares, None, cluster, 2 if model.spec.weight_kind == "sampling" else 1)


def group_variances(rows: Rows, influence: Floats, ratio: Floats) -> Matrix:
    """(groups, dense coefficients and cells): a′Σ⁻¹a within each top-level group, as its parts within and between."""
    tree, weights = rows.tree, rows.weights.replaced(0, None).total(rows.tree)
    changes, sizes = (
        np.array([rows.x.times(own) for own in influence]).reshape(-1, len(weights)),
        tree.row_sums(weights, 0),
    )
    means = tree.row_sums(changes * weights, 0) / sizes
    within = tree.row_sums((changes - tree.to_rows(means, 0)) ** 2 * weights, 0)
    blocks = [(within + means**2 * sizes / (1 + ratio * sizes)).T]
    if rows.x.coded.size:
        sums, squares = (cell_sums(rows, rows.x.coded.values**power * weights) for power in (1, 2))
        blocks.append(squares - scaled(sums**2, ratio / (1 + ratio * sizes)))
    return side_by_side(blocks)


def _moments(clusters: Clusters) -> Floats:
    sums = [clusters.copies @ clusters.scores**power for power in (1, 2)]
    return np.array([np.full(len(sums[0]), clusters.copies.sum()), *sums])
