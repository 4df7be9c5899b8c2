"""Variance parameters that no response could tell apart, found from the random design alone.

A change E of a grouping's covariance is invisible if Z·E·Z′ = 0 in every group, as when a binary term is constant
within groups. The fitted curvature cannot be trusted to show this: integration error is enough to hide it.
"""

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints, Mask, sum_by, to_numpy
from nestmix.design.centering import look_up
from nestmix.design.collinearity import Triangle, independent_columns
from nestmix.design.columns import Column
from nestmix.engines.fit_runs import FitRuns
from nestmix.engines.model_rows import Model, Models
from nestmix.errors import DataError
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, total
from nestmix.likeness import alone
from nestmix.model.structure import Placement
from nestmix.shards.sharding import Shard
from nestmix.shards.tree import encode, first_rows

_INVISIBLE, _PLAINLY_VISIBLE = 1e-13, 1e-10
_CHUNK_ROWS = 5_000


def check_distinguishable(executor: Executor, models: Models, shards: Parts[Shard]) -> None:
    model = models.first
    structure, groupings = model.structure, dict[str, list[int]]()
    for item in structure.placements:
        if not item.joint:
            groupings.setdefault(structure.units[item.block].name, []).append(item.block)
    crossed = {item.block: known for item, known in zip(structure.crossed, model.crossed_keys, strict=True)}
    for name, blocks in groupings.items():
        changes = allowed_changes(model, blocks)
        if len(changes) > 1 and len(models) > 1:
            alone(~_visible(changes, executor.reduce(_by_sample, shards, models, blocks), _PLAINLY_VISIBLE))
            continue
        # What some rows can tell apart, all of them can, so a sound model costs one chunk.
        if len(changes) < 2 or _visible(changes, executor.reduce(_in_first_chunk, shards[:1], model, blocks)):
            continue
        if (known := crossed.get(blocks[0])) is None:
            moments = executor.reduce(_in_shard, shards, model, blocks)
        else:
            moments = _moments(executor.reduce(_by_crossed_level, shards, model, blocks, known))
        if not _visible(changes, moments):
            raise DataError(_reason(executor, model, shards, name, blocks))


def _reason(executor: Executor, model: Model, shards: Parts[Shard], group: str, blocks: list[int]) -> str:
    columns = [column for block in blocks for column in model.design.random[block]]
    opening = (
        f"The data cannot tell apart the variances and covariances of {', '.join(own.name for own in columns)} "
        f"in '{group}'."
    )
    # From the last column back, so that it is the intercept which is called the sum of a factor's columns.
    kept = independent_columns(executor.reduce(_triangle, shards, model, columns[::-1]).columns)
    if redundant := [column for index, column in enumerate(columns[::-1]) if index not in kept]:
        terms = " + ".join(dict.fromkeys(column.term for column in columns if column.term != redundant[0].term))
        return (
            f"{opening} {redundant[0].name} is a sum or multiple of the other columns, so its variance is already "
            f"part of theirs. (0 + {terms} | {group}) alone can have every covariance that they give together."
        )
    constant = executor.reduce(_varying, shards, model, columns, model.structure.units[blocks[0]].keys) == 0
    if traits := [column for column, own in zip(columns, constant, strict=True) if own and column.product]:
        return (
            f"{opening} {traits[0].name} is constant within every group. Remove it from the random part, or use an "
            f"independent covariance: (0 + C(x) || {group}) gives each level of x a variance of its own."
        )
    return (
        f"{opening} Some of these terms never vary together within a group, or their squares or products are "
        "proportional. Remove a term, or use an independent covariance: || for |."
    )


def _triangle(shard: Shard, model: Model, columns: list[Column]) -> Triangle:
    return total(Triangle.of(model.design.over(chunk.table).matrix(columns)) for chunk in shard.chunks(_CHUNK_ROWS))


def _varying(shard: Shard, model: Model, columns: list[Column], keys: tuple[str, ...]) -> Ints:
    """For each column, the rows that differ from another of their group."""
    codes, count = encode(shard.table, keys)
    frame, other = model.design.over(shard.table), first_rows(codes, count)[codes]
    values = (frame.matrix([column])[0] for column in columns)
    return np.array([np.count_nonzero(own != own[other]) for own in values])


def allowed_changes(model: Model, blocks: list[int]) -> Floats:
    """(parameters, q²): an orthonormal basis of the changes that the blocks' structures allow."""
    random = model.parameters.random
    factor, tangents = random.factors(random.diagonal(0.5)).along(list(map(Placement, blocks)), random.count)
    half = tangents @ factor.T
    _, spectrum, basis = np.linalg.svd((half + half.transpose(0, 2, 1)).reshape(-1, factor.size), full_matrices=False)
    changes: Floats = basis[spectrum > 1e-12 * spectrum.max(initial=0.0)]
    return changes


def _visible(changes: Floats, moments: Floats, least: float = _INVISIBLE) -> Mask:
    spectrum = np.linalg.eigvalsh(changes @ moments @ changes.T)
    return np.asarray(spectrum[..., 0] > least * spectrum[..., -1])


def _grams(table: pa.Table, model: Model, blocks: list[int], codes: Ints, count: int) -> Floats:
    """(q, q, groups): each group's Z′Z, in internal units."""
    frame, covariances = model.design.over(table), model.parameters.random.covariances
    z = np.concatenate([covariances[block].transform.T @ frame.matrix(model.design.random[block]) for block in blocks])
    return _group_products(z, codes, count)


def _group_products(z: Floats, codes: Ints, count: int) -> Floats:
    return np.array([[sum_by(codes, first * second, count) for second in z] for first in z])


def _moments(grams: Floats, samples: FitRuns | None = None) -> Floats:
    """The matrix M with vec(E)′·M·vec(E) = Σ ‖Z·E·Z′‖², each group scaled to count alike; or one for each sample."""
    size = len(grams)
    flat = (grams / np.maximum(np.trace(grams), 1e-300)).reshape(size**2, -1)
    squares = samples.squares(flat, None).transpose(2, 0, 1) if samples else flat @ flat.T
    return np.asarray(squares.reshape(-1, size, size, size, size).swapaxes(2, 3).reshape(squares.shape))


def _by_sample(stack: Shard, models: Models, blocks: list[int]) -> Floats:
    frame = models.over(stack)
    z = np.concatenate([models.block_columns(frame, block, stack.starts) for block in blocks])
    codes, count = encode(stack.table, (*stack.sample_keys, *models.first.structure.units[blocks[0]].keys))
    return _moments(_group_products(z, codes, count), FitRuns([np.append(codes[stack.starts[:-1]], count)]))


def _in_chunk(chunk: Shard, model: Model, blocks: list[int]) -> Floats:
    return _moments(_grams(chunk.table, model, blocks, *encode(chunk.table, model.structure.units[blocks[0]].keys)))


def _in_first_chunk(shard: Shard, model: Model, blocks: list[int]) -> Floats:
    return _in_chunk(next(iter(shard.chunks(_CHUNK_ROWS))), model, blocks)


def _in_shard(shard: Shard, model: Model, blocks: list[int]) -> Floats:
    return total(_in_chunk(chunk, model, blocks) for chunk in shard.chunks(_CHUNK_ROWS))


def _by_crossed_level(shard: Shard, model: Model, blocks: list[int], known: pa.Table) -> Floats:
    """A crossed factor's groups span the shards, so their parts are added before they are squared."""
    codes = to_numpy(look_up(shard.table, known, model.structure.units[blocks[0]].keys))
    return _grams(shard.table, model, blocks, codes, known.num_rows)
