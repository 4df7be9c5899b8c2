"""The parametric bootstrap: new effects and responses, drawn from the fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nestmix.arrays import Floats, Hashes
from nestmix.engines.fit_rows import Variation, Varying
from nestmix.engines.model_rows import Model, Rows
from nestmix.engines.residuals.patterns import coloured, patterns_at
from nestmix.engines.residuals.series_rows import Series
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts
from nestmix.model.families.links import apply_link
from nestmix.model.random_part import Factors, consecutive, joined
from nestmix.replicates.schemes import Attached, Scheme, Vary, formula_for
from nestmix.replicates.seeded_draws import draws, row_identities
from nestmix.shards.hashing import hash_rows
from nestmix.shards.sharding import Shard
from nestmix.spec.schema import Replicates


class Parametric(Scheme):
    def __init__(self, executor: Executor, spec: Replicates, shards: Parts[Shard]) -> None:
        self._seed, self._identities = spec.seed or 0, executor.persist(_identify, shards)
        self.formula = formula_for(spec, spec.count or 0)

    def attachments(self, replicates: Sequence[int]) -> Parts[Attached]:
        return self._identities

    @property
    def varying(self) -> Vary:
        return partial(_varying, self._seed)


def _identify(shard: Shard) -> Attached:
    # Seeded draws must stay what they are, and they rest on the first 53 bits.
    return {shard.tree.depth: row_identities(shard) >> np.uint64(11)}


def _varying(seed: int, replicates: Sequence[int], vector: Floats) -> Varying:
    return Varying(len(replicates), partial(_simulated, replicates, vector, seed))


def _simulated(
    replicates: Sequence[int], vector: Floats, seed: int, model: Model, chunk: Shard, rows: Rows
) -> Variation:
    """In internal units, as the rows have their response."""
    parameters, tree = model.parameters, chunk.tree
    gamma, theta, auxiliary = parameters.split(vector)
    factors, reported = parameters.random.factors(theta), parameters.family.report(auxiliary)
    scale, identities = np.exp(auxiliary[0]) if parameters.relative else 1.0, chunk.attached[tree.depth]
    keys = [
        hash_rows(chunk.table, level.keys or ())[tree.starts[index][:-1]]
        for index, level in enumerate(model.structure.levels)
    ]
    if model.spec.weight_kind == "precision":
        rows = replace(rows, trials=rows.weights.total(tree))
    residuals = _residual_draws(model, chunk, theta, identities)
    fixed = rows.offset + rows.x.times(model.mixing.to_working(gamma))
    responses = np.empty((len(replicates), len(fixed)))
    for y, replicate in zip(responses, replicates, strict=True):
        eta = fixed + scale * _random_part(model, rows, factors, keys, (seed, replicate))
        uniform = draws(identities, seed, replicate)
        if residuals:
            y[:] = eta + np.exp(auxiliary[0]) * residuals(apply_link("probit", uniform)) / np.sqrt(rows.trials)
        else:
            y[:] = parameters.family.draw(eta, rows, reported, uniform)
    return Variation(len(replicates), responses, {})


def _residual_draws(model: Model, chunk: Shard, theta: Floats, identities: Hashes) -> Callable[[Floats], Floats] | None:
    """Under a residual structure, what turns independent normal draws into ones with the covariance R."""
    random = model.parameters.random
    if not random.residual:
        return None
    series = Series.of(chunk, model)
    if random.residual.structure == "exchangeable":
        # No time orders these rows, and their order in the data must not matter.
        series = replace(series, order=np.lexsort((identities, chunk.tree.group_of_rows(-1))))
    patterns = patterns_at(series.blocks, random.residual, random.residual.split(theta[random.residual_span]))
    return lambda white: series.restored(coloured(patterns, white[series.order]))


def _normal(keys: Hashes, count: int, *stream: int) -> Floats:
    return np.array([apply_link("probit", draws(keys, *stream, index)) for index in range(count)]).reshape(
        count, len(keys)
    )


def _random_part(model: Model, rows: Rows, factors: Factors, keys: list[Hashes], stream: tuple[int, int]) -> Floats:
    random, structure = model.parameters.random, model.structure
    eta = np.zeros(len(rows.y))
    for index, (level, span) in enumerate(zip(structure.levels, consecutive(random.sizes), strict=True)):
        effects = factors.along(level.placements, random.count)[0] @ _normal(
            keys[index], random.sizes[index], *stream, 1, index
        )
        eta += (rows.z[span] * rows.tree.to_rows(effects, index)).sum(axis=0)
    crossed = []
    for item, known in zip(structure.crossed, model.crossed_keys, strict=True):
        normal = _normal(hash_rows(known, item.keys), len(model.design.random[item.block]), *stream, 2, item.block)
        crossed.append((factors.values[item.block] @ (normal.T if item.joint else normal)).T.ravel())
    return eta + rows.crossed.times(joined(crossed))
