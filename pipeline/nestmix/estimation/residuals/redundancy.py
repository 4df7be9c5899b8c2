"""Parameters of the residuals that no response could tell from the others, found from the design and the times alone.

They are the null directions of the expected information ½ tr(V⁻¹·∂V·V⁻¹·∂V), taken at a generic point.
"""

from itertools import islice

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.engines.model_rows import Model, Models
from nestmix.engines.residuals.arrangement import Arranged
from nestmix.engines.residuals.series_rows import residual_part, series_chunks, series_rows
from nestmix.engines.residuals.shard_sums import Requests, sum_shard
from nestmix.errors import DataError
from nestmix.estimation.batch import Problem
from nestmix.execution.executor import Executor
from nestmix.execution.parts import total
from nestmix.model.covariance_space import CovarianceSpace
from nestmix.model.parameters import Parameters
from nestmix.model.random_part import joined
from nestmix.model.residuals.part import ResidualPart
from nestmix.shards.sharding import Shard

_INVISIBLE = 1e-11
_CHUNK_ROWS, _MOST_NAMED = 3_000, 6


def may_be_redundant(model: Model, part: ResidualPart) -> bool:
    """Otherwise each parameter has pairs of rows to itself, and those were found to occur."""
    return bool(model.parameters.random.covariances) or part.structure in ("ar", "ma", "exponential")


def redundant_estimates(executor: Executor, problem: Problem) -> tuple[str, ...]:
    """Their names. The model is refused if a smaller one would do."""
    model, shards = problem.model, problem.shards
    parameters, random, part = model.parameters, model.parameters.random, residual_part(model)
    space, theta = CovarianceSpace(random), random.diagonal(0.5)
    theta[random.residual_span] = part.generic()
    factors = random.factors(theta)
    shared = np.zeros((1, model.working.size + 1, model.working.size + 1))
    request = Requests(np.zeros(1, np.int64), space.levels(factors[None]), [part], factors.residual[None], shared)
    # From (θ, log σ) to the directions of `space` and that of V itself.
    chain = np.zeros((space.count + 1, random.count + 1))
    chain[:-1, : random.count + random.absolute] = space.jacobian(
        factors.over(np.ones(())) if random.absolute else factors, random.count + random.absolute
    )
    chain[-1, -1] = 2.0
    # What some rows can tell apart, all of them can, so a sound model costs one chunk.
    for some, chunks in ((shards[:1], 1), (shards, None)):
        if not (flat := _flat(chain.T @ executor.reduce(_information, some, model, request, chunks) @ chain)).size:
            return ()
    count = parameters.basis.count
    slopes = parameters.jacobian(joined([np.zeros(count), theta, np.zeros(1)]))[:, count:]
    moved = np.linalg.norm(slopes @ flat, axis=1) > 1e-5 * np.linalg.norm(slopes, axis=1) * np.abs(flat).max()
    names = [name for name, lost in zip(parameters.names, moved, strict=True) if lost]
    if _has_remedy(parameters, slopes @ flat, moved):
        raise DataError(_reason(model, names))
    return tuple(names)


def _has_remedy(parameters: Parameters, changes: Floats, moved: Mask) -> bool:
    """Whether a smaller model has all the same covariances. `changes` (estimates, directions) leave V as it is.

    A random effect may be needed for its covariance with another, even if its variance is known only in a sum with the
    residuals'. Such a model is fitted, and the estimates that are not identified get a note.
    """
    first, removed = len(parameters.basis.names), list[int]()
    for covariance in parameters.random.covariances:
        free = {first + at: entry for at, entry in enumerate(covariance.entries) if entry.free}
        terms = {row for at, entry in free.items() if moved[at] and entry.is_variance for row, _ in entry.cells}
        removed += [at for at, entry in free.items() if moved[at] or any(terms & set(cell) for cell in entry.cells)]
        first += len(covariance.entries)
    if not removed:
        return True
    if not moved[removed].all():
        return False
    directions = changes[removed] / np.linalg.norm(changes[removed], axis=1, keepdims=True)
    return bool(np.linalg.matrix_rank(directions, 1e-6) == len(removed))


def _information(shard: Shard, model: Model, request: Requests, count: int | None) -> Floats:
    found = []
    for _, rows, series in islice(series_chunks(shard, Models.of(model), _CHUNK_ROWS), count):
        sums = sum_shard([Arranged(range(1), *series_rows([rows], series, model))], request, model.working.size + 1)
        assert sums.derivatives
        slopes = sums.derivatives.log_det[0]
        found.append(np.block([[-sums.derivatives.second[0], slopes[:, None]], [slopes, sums.totals.count[0]]]))
    return total(found)


def _flat(information: Floats) -> Floats:
    if not np.isfinite(information).all():
        raise DataError(
            "Some times of a group are so close that their residuals cannot be told apart. Round the times, "
            "and keep one row for each."
        )
    diagonal = np.diag(information)
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(information * np.outer(scales, scales))
    return np.asarray(vectors[:, values < _INVISIBLE] * scales[:, None])


def _reason(model: Model, names: list[str]) -> str:
    structure, own = residual_part(model).structure, set(residual_part(model).names)
    effects, residual = [name for name in names if name not in own], [name for name in names if name in own]
    shown = ", ".join(residual[:_MOST_NAMED]) + f" and {len(residual) - _MOST_NAMED} more" * (
        len(residual) > _MOST_NAMED
    )
    if not effects:
        return (
            f"The groups' times cannot determine {shown} under 'structure: {structure}': too few different lags occur. "
            "Lower 'residuals.order', or derive a time that counts the periods."
        )
    return (
        f"'structure: {structure}' already gives every covariance that {', '.join(effects)} would add, so the data "
        f"cannot tell that from {shown}. Remove those random effects, and name the group in 'residuals.group' if none "
        "are left for it; or choose a structure with fewer parameters."
    )
