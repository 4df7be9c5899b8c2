"""The predicted random effects as tables, in the user's units and under the user's keys."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, to_numpy
from nestmix.engines.model_rows import Model, Models, local_codes
from nestmix.estimation.fitting import Fitted
from nestmix.estimation.likelihoods.likelihood import LevelEffects
from nestmix.execution.parts import Parts, lazy, spread, zipped
from nestmix.kernels.low_rank import Symmetric
from nestmix.model.random_part import consecutive
from nestmix.model.structure import Placement
from nestmix.shards.sharding import SAMPLE, Shard
from nestmix.shards.tree import Keys, first_rows

EFFECT_COLUMNS = ("term", "estimate", "std_error")
Tables = dict[str, pa.Table]


def effect_keys(model: Model) -> dict[str, Keys]:
    """Return the key columns that identify a group, for each grouping with effects, outermost key first."""
    structure = model.structure.as_declared()
    keys = dict[str, Keys]()
    for index, level in enumerate(structure.levels):
        above = [key for outer in structure.levels[: index + 1] for key in outer.keys or ()]
        keys |= {
            structure.units[placement.block].name: tuple(dict.fromkeys([*above, *placement.keys]))
            for placement in level.placements
        }
    return keys | {structure.units[placement.block].name: placement.keys for placement in structure.crossed}


def effect_tables(fitted: Fitted) -> Parts[Tables]:
    """Return the predicted random effects and their standard errors, as a table for each grouping.

    There is one part for each shard, and then one for the crossed factors. A table has the keys, and then
    EFFECT_COLUMNS. The keys of a stack of samples start with the sample's number.
    """
    likelihood = fitted.likelihood
    models = fitted.likelihood.batch.models
    effects = likelihood.effects(fitted.optima.points)
    parts = lazy(_nested_tables, zipped(likelihood.batch.shards, effects.nested), models)
    return parts + spread([_crossed_tables(models, effects.crossed)]) if effects.crossed else parts


def _nested_tables(pair: tuple[Shard, list[LevelEffects]], models: Models) -> Tables:
    """Return a shard's table of predicted effects and standard errors for each nested grouping.

    `pair` has the shard and, for each of its chunks, every level's means (q, groups) and covariances (q, q, groups).
    """
    shard, chunks = pair
    model = models.first
    random = model.parameters.random
    keys = effect_keys(model)
    tables: list[tuple[Placement, pa.Table]] = []
    for index, level in enumerate(model.structure.levels):
        means, covariances = (np.concatenate([chunk[index][part] for chunk in chunks], axis=-1) for part in (0, 1))
        spans = consecutive(list(map(random.size_of, level.placements)))
        for placement, span in zip(level.placements, spans, strict=True):
            rows = shard.tree.starts[index][:-1]
            groups = np.arange(shard.tree.count(index))
            first = np.full(len(rows), span.start)
            terms = len(model.design.random[placement.block])
            if (codes := local_codes(shard, index, placement)) is not None:
                cells, position = np.unique(
                    shard.tree.group_of_rows(index) * placement.width + codes, return_inverse=True
                )
                rows = first_rows(position, len(cells))
                groups = cells // placement.width
                first = span.start + terms * (cells % placement.width)
            places = first + np.arange(terms)[:, None]
            names = (*shard.sample_keys, *keys[model.structure.units[placement.block].name])
            of_block = means[places, groups], covariances[places[:, None], places, groups]
            table = _block_table(models, placement, shard.table, names, rows, *of_block)
            tables.append((placement, table))
    return _by_grouping(model, tables)


def _crossed_tables(models: Models, by_sample: Sequence[tuple[Floats, Symmetric]]) -> Tables:
    """Return the table of predicted effects and standard errors for each crossed grouping.

    `by_sample` has each sample's crossed effects (Q,) and their covariance (Q, Q), in internal units.
    """
    model = models.first
    tables = []
    crossed = model.structure.crossed
    spans = consecutive(list(map(model.parameters.random.size_of, crossed)))
    for placement, span, known, starts in zip(crossed, spans, models.crossed_keys, models.crossed_starts, strict=True):
        places = np.arange(span.start, span.stop).reshape(placement.width, -1).T
        means = []
        covariances = []
        for (effects, covariance), groups in zip(by_sample, np.diff(starts).tolist(), strict=True):
            used = places[:, :groups]
            means.append(effects[used])
            covariances.append(covariance[used[:, None], used])
        keys = (SAMPLE, *placement.keys) if len(models) > 1 else placement.keys
        table = _block_table(
            models, placement, known, keys, np.arange(starts[-1]), np.hstack(means), np.dstack(covariances)
        )
        tables.append((placement, table))
    return _by_grouping(model, tables)


def _block_table(
    models: Models, placement: Placement, table: pa.Table, keys: Keys, rows: Ints, means: Floats, covariances: Floats
) -> pa.Table:
    """Return one block's predicted effects and standard errors in the user's units, with a row for each group and term.

    `means` (q, groups) and `covariances` (q, q, groups) are in internal units. `rows` has a row of `table` for each
    group, from which its `keys` are taken.
    """
    block = models.parameters.random.covariances[placement.block]
    terms = models.first.design.random[placement.block]
    scales = models.parameters.basis.unit[:, None, None] * (np.eye(1) if placement.joint else block.transform)
    if len(models) > 1:
        scales = scales[to_numpy(table[SAMPLE])[rows]]
        variances = np.einsum("gta,abg,gtb->gt", scales, covariances, scales)
        means = np.einsum("gta,ag->tg", scales, means)
    else:
        variances = np.einsum("ta,abg,tb->gt", scales[0], covariances, scales[0])
        means = scales[0] @ means
    names = pa.array([column.name for column in terms]).take(np.tile(np.arange(len(terms)), len(rows)))
    columns = [table[key].take(np.repeat(rows, len(terms))) for key in keys]
    values = [names, pa.array(means.T.ravel() + 0.0), pa.array(np.sqrt(np.maximum(variances, 0)).ravel())]
    return pa.Table.from_arrays(columns + values, [*keys, *EFFECT_COLUMNS])


def _by_grouping(model: Model, by_block: Sequence[tuple[Placement, pa.Table]]) -> Tables:
    """Join the tables of the blocks of effects that belong to one grouping, under that grouping's name."""
    grouped: dict[str, list[pa.Table]] = {}
    for placement, table in by_block:
        grouped.setdefault(model.structure.units[placement.block].name, []).append(table)
    return {name: pa.concat_tables(tables) for name, tables in grouped.items()}
