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
    """For each grouping with effects, its parents' key columns and its own."""
    structure, keys = model.structure.as_declared(), dict[str, Keys]()
    for index, level in enumerate(structure.levels):
        above = [key for outer in structure.levels[: index + 1] for key in outer.keys or ()]
        keys |= {
            structure.units[item.block].name: tuple(dict.fromkeys([*above, *item.keys])) for item in level.placements
        }
    return keys | {structure.units[item.block].name: item.keys for item in structure.crossed}


def effect_tables(fitted: Fitted) -> Parts[Tables]:
    """For each shard, and then for the crossed factors, a table for each grouping: keys, then EFFECT_COLUMNS.

    The keys of a stack start with the sample's number.
    """
    likelihood, models = fitted.likelihood, fitted.likelihood.batch.models
    effects = likelihood.effects(fitted.optima.points)
    parts = lazy(_nested_tables, zipped(likelihood.batch.shards, effects.nested), models)
    return parts + spread([_crossed_tables(models, effects.crossed)]) if effects.crossed else parts


def _nested_tables(pair: tuple[Shard, list[LevelEffects]], models: Models) -> Tables:
    (shard, chunks), model = pair, models.first
    random, keys = model.parameters.random, effect_keys(model)
    found: list[tuple[Placement, pa.Table]] = []
    for index, level in enumerate(model.structure.levels):
        means, covariances = (np.concatenate([chunk[index][part] for chunk in chunks], axis=-1) for part in (0, 1))
        for item, span in zip(level.placements, consecutive(list(map(random.size_of, level.placements))), strict=True):
            rows, groups = shard.tree.starts[index][:-1], np.arange(shard.tree.count(index))
            first = np.full(len(rows), span.start)
            terms = len(model.design.random[item.block])
            if (codes := local_codes(shard, index, item)) is not None:
                cells, position = np.unique(shard.tree.group_of_rows(index) * item.width + codes, return_inverse=True)
                rows, groups = first_rows(position, len(cells)), cells // item.width
                first = span.start + terms * (cells % item.width)
            own = first + np.arange(terms)[:, None]
            names = (*shard.sample_keys, *keys[model.structure.units[item.block].name])
            table = _block_table(
                models, item, shard.table, names, rows, means[own, groups], covariances[own[:, None], own, groups]
            )
            found.append((item, table))
    return _by_grouping(model, found)


def _crossed_tables(models: Models, by_sample: Sequence[tuple[Floats, Symmetric]]) -> Tables:
    model, tables = models.first, []
    crossed = model.structure.crossed
    spans = consecutive(list(map(model.parameters.random.size_of, crossed)))
    for item, span, known, starts in zip(crossed, spans, models.crossed_keys, models.crossed_starts, strict=True):
        places = np.arange(span.start, span.stop).reshape(item.width, -1).T
        means, covariances = [], []
        for (effects, covariance), groups in zip(by_sample, np.diff(starts).tolist(), strict=True):
            used = places[:, :groups]
            means.append(effects[used])
            covariances.append(covariance[used[:, None], used])
        keys, rows = (SAMPLE,) * (len(models) > 1) + item.keys, np.arange(starts[-1])
        tables.append((item, _block_table(models, item, known, keys, rows, np.hstack(means), np.dstack(covariances))))
    return _by_grouping(model, tables)


def _block_table(
    models: Models, item: Placement, table: pa.Table, keys: Keys, rows: Ints, means: Floats, covariances: Floats
) -> pa.Table:
    """`rows` has a row of the table for each group, whose effects (q, groups) and covariances are in internal units."""
    block, terms = models.parameters.random.covariances[item.block], models.first.design.random[item.block]
    scales = models.parameters.basis.unit[:, None, None] * (np.eye(1) if item.joint else block.transform)
    if len(models) > 1:
        scales = scales[to_numpy(table[SAMPLE])[rows]]
        variances, means = (
            np.einsum("gta,abg,gtb->gt", scales, covariances, scales),
            np.einsum("gta,ag->tg", scales, means),
        )
    else:
        variances, means = np.einsum("ta,abg,tb->gt", scales[0], covariances, scales[0]), scales[0] @ means
    names = pa.array([column.name for column in terms]).take(np.tile(np.arange(len(terms)), len(rows)))
    columns = [table[key].take(np.repeat(rows, len(terms))) for key in keys]
    values = [names, pa.array(means.T.ravel() + 0.0), pa.array(np.sqrt(np.maximum(variances, 0)).ravel())]
    return pa.Table.from_arrays(columns + values, [*keys, *EFFECT_COLUMNS])


def _by_grouping(model: Model, found: Sequence[tuple[Placement, pa.Table]]) -> Tables:
    grouped: dict[str, list[pa.Table]] = {}
    for item, table in found:
        grouped.setdefault(model.structure.units[item.block].name, []).append(table)
    return {name: pa.concat_tables(tables) for name, tables in grouped.items()}
