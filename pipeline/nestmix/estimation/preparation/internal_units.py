"""Each sample's internal units, from `Triangle`'s short stand-ins for its columns: (samples, rows, columns)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.design.coded_columns import numeric_parts
from nestmix.design.collinearity import independent_in_all, whitening
from nestmix.design.columns import Design
from nestmix.design.sample_designs import changed
from nestmix.errors import DataError
from nestmix.likeness import alone
from nestmix.model.constraints import solve_constraints
from nestmix.model.covariance_structures import Covariance, Exchangeable, Identity, Independent, Unstructured
from nestmix.model.parameters import Basis
from nestmix.model.restricted_covariance import RestrictedCovariance
from nestmix.model.small_matrices import diagonal, times
from nestmix.model.structure import Placement, Structure
from nestmix.spec.random_effects import RandomBlock, random_blocks
from nestmix.spec.schema import Restricted, Spec

MAX_VARIANCE_PARAMETERS = 250


def fixed_basis(columns: Floats, spec: Spec, designs: Sequence[Design]) -> tuple[list[Design], Basis, list[str]]:
    """The designs without collinear columns, the basis that whitens the others, and notes. The last column is y."""
    x, y, whole, ordinal = columns[..., :-1], columns[..., -1], designs[0], int(spec.family == "ordinal")
    kept = list(range(x.shape[2])) if spec.collinear == "keep" else independent_in_all(x, numeric_parts(whole))
    omitted = tuple(whole.fixed[index] for index in sorted(set(range(x.shape[2])) - set(kept)))
    notes = [f"Dropped from the fixed part as collinear: {', '.join(item.name for item in omitted)}."] * bool(omitted)
    # An ordinal model's intercept is carried by the cutpoints.
    fixed = tuple(whole.fixed[index] for index in kept[ordinal:])
    designs = changed(designs, fixed=fixed, omitted=omitted)
    if omitted:
        designs = [
            replace(design, aliases=aliases(of_sample, kept)) for design, of_sample in zip(designs, x, strict=True)
        ]
    ones, x = x[..., :ordinal], x[..., kept[ordinal:]]

    names = tuple(column.name for column in fixed)
    start, free = solve_constraints(spec.constraints, names, [column.name for column in omitted])
    spanned = np.concatenate([ones, x @ free], axis=2)
    if spec.collinear == "keep" and len(independent := independent_in_all(spanned)) < spanned.shape[2]:
        first = min(set(range(spanned.shape[2])) - set(independent)) - ordinal
        raise DataError(
            f"With 'collinear: keep', the coefficient of '{names[int(np.flatnonzero(free[:, first])[0])]}' is not "
            "identified. Add a constraint that pins it down, or keep collinear columns in the random blocks only."
        )
    transform = whitening(spanned)
    directions = free @ transform[:, ordinal:, ordinal:]
    origin, unit, means = np.tile(start, (len(x), 1)), np.ones(len(x)), times(directions.mT, x[:, 0])
    if spec.linear:
        # The origin is the least-squares fit, and the unit the size of its residuals.
        whitened, left = x @ directions, y - x @ start
        along = times(whitened.mT, left)
        origin += times(directions, along)
        unit = np.linalg.norm(left - times(whitened, along), axis=1)
        if alone(unit <= np.maximum(1e-12 * np.linalg.norm(y[:, 1:], axis=1), 1e-15 * np.linalg.norm(y, axis=1))):
            raise DataError(f"The fixed part fits '{whole.response}' exactly, so no variance is left to estimate.")
    center, log_volume = means * ordinal, np.log(diagonal(transform)).sum(axis=1)
    return designs, Basis(names, origin, directions, center, means - center, unit, log_volume), notes


def aliases(x: Floats, kept: list[int]) -> tuple[tuple[float, ...], ...]:
    """For one sample: the other columns as combinations of the kept ones, with what is mere rounding set to zero."""
    if len(kept) == x.shape[1]:
        return ()
    others, lengths = np.delete(x, kept, axis=1), np.linalg.norm(x[:, kept], axis=0)
    shares = np.linalg.lstsq(x[:, kept] / lengths, others, 1e-15)[0]
    shares[np.abs(shares) < 1e-9 * np.linalg.norm(others, axis=0)] = 0
    return tuple(map(tuple, (shares.T / lengths).tolist()))


def random_covariances(
    columns: Floats, spec: Spec, designs: Sequence[Design], structure: Structure, unit: Floats
) -> tuple[list[Design], tuple[Covariance, ...], list[str]]:
    """The designs without their collinear random columns, each block's covariance, and notes."""
    placements, terms = {placement.block: placement for placement in structure.placements}, designs[0].random
    by_block = np.split(columns, np.cumsum(list(map(len, terms)))[:-1], axis=2)
    kept_terms, covariances, notes = [], [], []
    for index, (block, z) in enumerate(zip(random_blocks(spec), by_block, strict=False)):
        kept = list(range(z.shape[2])) if block.keep_collinear else independent_in_all(z)
        if dropped := [column.name for position, column in enumerate(terms[index]) if position not in kept]:
            notes.append(f"Dropped from the random effects of '{block.group}' as collinear: {', '.join(dropped)}.")
        if alone(np.asarray((z[..., kept] == 0).all(axis=1)).any(axis=1) | np.full(len(z), not kept)):
            raise DataError(
                f"A random term of '{block.group}' is zero in every row, so it has no variance to estimate."
            )
        kept_terms.append(tuple(terms[index][position] for position in kept))
        names = [column.name for column in kept_terms[-1]]
        covariances.append(_covariance(block, names, z[..., kept], placements[index], unit))
    if (count := sum(covariance.count for covariance in covariances)) > MAX_VARIANCE_PARAMETERS:
        raise DataError(
            f"The model has {count:,} variance parameters; the limit is {MAX_VARIANCE_PARAMETERS}. "
            "For a factor's effects, use (1 | group:factor), or an independent, identity or exchangeable covariance."
        )
    return changed(designs, random=tuple(kept_terms)), tuple(covariances), notes


def _covariance(block: RandomBlock, names: Sequence[str], z: Floats, placement: Placement, unit: Floats) -> Covariance:
    """Each column is scaled on its own, all by one factor, or all are whitened, as far as the structure allows."""
    lengths, identity = np.linalg.norm(z, axis=1, keepdims=True), np.eye(len(names))
    each, label = identity / lengths, f"{block.factor or '+'.join(names)}|{block.group}"
    if isinstance(block.covariance, Restricted):
        return RestrictedCovariance(names, block.group, each[0], unit[0], block.covariance)
    common = identity / np.sqrt(np.mean(lengths**2, axis=2, keepdims=True))
    if placement.joint:
        common = np.eye(placement.width)[None]
    if block.covariance == "identity" or common.shape[1] == 1:
        return Identity(label, common, unit)
    if block.covariance == "exchangeable":
        return Exchangeable(label, common, unit)
    if block.covariance == "independent":
        return Independent(names, block.group, each, unit)
    full_rank = not block.keep_collinear or len(independent_in_all(z)) == len(names)
    return Unstructured(names, block.group, whitening(z) if full_rank else each, unit)
