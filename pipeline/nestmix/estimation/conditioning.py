"""Internal units: collinear columns go, and the rest are whitened, so that a column's units change nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.design.coded_columns import CodedColumns, numeric_parts
from nestmix.design.collinearity import Triangle, independent_columns, least_independent, whitening
from nestmix.design.column_scan import ONES, CellFactor, DenseScan, Orthonormal, cell_products
from nestmix.design.columns import Design, Frame, Inflation
from nestmix.design.working_columns import Mixing, WorkingColumns
from nestmix.engines.group_products import mirrored
from nestmix.engines.model_rows import offset_of
from nestmix.errors import DataError
from nestmix.execution.executor import Executor
from nestmix.execution.parts import total
from nestmix.model.constraints import solve_constraints
from nestmix.model.covariance_structures import Covariance, Exchangeable, Identity, Independent, Unstructured
from nestmix.model.families import Family
from nestmix.model.families.inflated import Inflated
from nestmix.model.parameters import Basis
from nestmix.model.restricted_covariance import RestrictedCovariance
from nestmix.model.structure import Placement, Structure
from nestmix.shards.sharding import Shard, Sharded
from nestmix.spec.inflation import PREFIX
from nestmix.spec.random_effects import RandomBlock, random_blocks
from nestmix.spec.schema import Restricted, Spec

MAX_VARIANCE_PARAMETERS = 250
# Factors stay codes if their cross products lose no more than six digits, and the rows confirm six of the columns'.
_MOST_MAGNIFIED, _MOST_DISCREPANCY = 1e6, 1e-6


@dataclass(frozen=True)
class Triangles:
    """Of the dense fixed columns followed by y − offset, of all random columns, and of the zero inflation's."""

    fixed: DenseScan
    random: Triangle
    inflation: Triangle | None


@dataclass(frozen=True)
class Conditioned:
    design: Design
    basis: Basis
    working: WorkingColumns
    mixing: Mixing
    covariances: tuple[Covariance, ...]
    notes: list[str]


@dataclass(frozen=True)
class FixedPart:
    design: Design
    basis: Basis
    notes: list[str]
    working: WorkingColumns
    mixing: Mixing


def scan_rows(layout: CodedColumns) -> int:
    return max(600_000 // (len(layout.dense) + len(layout.terms) + 1), 2 * len(layout.dense))


@np.errstate(all="ignore")
def scan_columns(frame: Frame, spec: Spec, layout: CodedColumns) -> Triangles:
    random = frame.matrix([column for block in frame.design.random for column in block])
    inflation = Triangle.of(frame.matrix(frame.design.inflation.columns)) if spec.zero_inflation else None
    fixed = DenseScan.of(frame, layout, frame.response() - offset_of(frame, spec))
    return Triangles(fixed, Triangle.of(random), inflation)


def condition(executor: Executor, sharded: Sharded, triangles: Triangles, spec: Spec, design: Design) -> Conditioned:
    scan, layout = triangles.fixed, CodedColumns.of(design, design.fixed)
    if not (scan.finite and np.isfinite(triangles.random.r).all()):
        raise DataError("A term is missing or infinite in some rows after centring or scaling, or too large to square.")
    fixed = _as_codes(executor, sharded, scan, spec, design, layout) if layout.terms else None
    if fixed is None:
        scan = executor.reduce(_dense_scan, sharded.shards, spec, design) if layout.terms else scan
        kept, basis, notes = fixed_basis(scan.triangle.columns, spec, design)
        fixed = FixedPart(kept, basis, notes, dense_columns(kept, basis), Mixing())
    kept, covariances, more = _random_blocks(
        triangles.random.columns, spec, fixed.design, sharded.structure, fixed.basis.unit
    )
    return Conditioned(kept, fixed.basis, fixed.working, fixed.mixing, covariances, fixed.notes + more)


def dense_columns(design: Design, basis: Basis) -> WorkingColumns:
    """The internal columns themselves, formed row by row."""
    return WorkingColumns(
        design.fixed, basis.directions, basis.center, CodedColumns.none_of(design.fixed), basis.origin
    )


def with_inflation(triangle: Triangle | None, design: Design, counts: Family) -> tuple[Design, Family, list[str]]:
    """The design without the inflation's collinear columns, and the family that has the others' coefficients."""
    if triangle is None:
        return design, counts, []
    if not np.isfinite(x := triangle.columns).all():
        raise DataError("A term of 'zero_inflation' is missing or infinite in some rows, or too large to square.")
    if not (kept := independent_columns(x)):
        raise DataError("The terms of 'zero_inflation' are zero in every row.")
    columns = tuple(design.inflation.columns[at] for at in kept)
    omitted = tuple(column for at, column in enumerate(design.inflation.columns) if at not in kept)
    names, transform = [PREFIX + column.name for column in columns], whitening(x[:, kept])
    if clash := set(names) & {column.name for column in design.fixed}:
        raise DataError(f"'{min(clash)}' names both an interaction and a term of the inflation. Rename the column zi.")
    notes = [f"Dropped from the zero inflation as collinear: {', '.join(item.name for item in omitted)}."]
    return (
        replace(design, inflation=Inflation(columns, omitted, _aliases(x, kept))),
        Inflated(counts, names, transform, x[0, kept] @ transform),
        notes * bool(omitted),
    )


def _frames(shard: Shard, spec: Spec, design: Design, layout: CodedColumns) -> Iterator[tuple[Frame, Floats]]:
    """Chunks of a shard, each with y − offset."""
    for chunk in shard.chunks(scan_rows(layout)):
        frame = design.over(chunk.table)
        yield frame, frame.response() - offset_of(frame, spec)


@np.errstate(all="ignore")
def _dense_scan(shard: Shard, spec: Spec, design: Design) -> DenseScan:
    layout = CodedColumns.none_of(design.fixed)
    return total(DenseScan.of(frame, layout, y) for frame, y in _frames(shard, spec, design, layout))


@np.errstate(all="ignore")
def _cell_products(shard: Shard, spec: Spec, design: Design, layout: CodedColumns, basis: Orthonormal) -> Floats:
    return cell_products(_frames(shard, spec, design, layout), layout, basis)


def _squared_lengths(shard: Shard, design: Design, working: WorkingColumns, combinations: Floats) -> Floats:
    """Of some combinations of the working columns, from the rows."""
    squares = np.zeros(len(combinations))
    for chunk in shard.chunks(scan_rows(working.coded)):
        rows, _ = working.rows(design.over(chunk.table))
        squares += [np.square(rows.times(combination)).sum() for combination in combinations]
    return squares


def _as_codes(
    executor: Executor, sharded: Sharded, scan: DenseScan, spec: Spec, design: Design, layout: CodedColumns
) -> FixedPart | None:
    """The fixed part with its factors as codes, or None if too few digits would be left.

    Cross products cannot tell a dependence that is exact from one that holds to six digits. So every dependence that
    is relied on is tried on the rows, all at once in a random combination.
    """
    layout, orthonormal = scan.orthogonalized(layout), Orthonormal.of(scan)
    products = executor.reduce(_cell_products, sharded.shards, spec, design, layout, orthonormal) / scan.rows
    if not np.isfinite(products).all():
        raise DataError("A term is too large to square in some rows.")
    cells, contrasts = CellFactor.of(mirrored(products), orthonormal), layout.contrasts(design, design.fixed)
    del products
    columns = cells.stand_ins(layout, contrasts, orthonormal)
    try:
        kept, basis, notes = fixed_basis(columns, spec, design)
    except DataError:
        # An exact fit, or a coefficient that is not identified, may be rounding. Dense columns decide.
        return None
    estimated = [at for at, column in enumerate(design.fixed) if column not in kept.omitted]
    # An ordinal model's column of ones comes first, and has no coefficient.
    with_coefficient = estimated[len(estimated) - len(kept.fixed) :]
    origin = np.zeros(len(design.fixed))
    origin[with_coefficient] = basis.origin
    working, loadings = _working_columns(design, layout, contrasts, orthonormal, origin)
    matrix = loadings[:, with_coefficient] @ basis.directions
    matrix[0] -= basis.center
    weights = _random_weights(basis.count)
    before = matrix @ weights
    cells.drop_redundant(matrix)
    mixing = Mixing(matrix, np.concatenate([np.ones(len(working.center)), cells.lengths]))
    if mixing.magnification() > _MOST_MAGNIFIED:
        return None
    # Each of these is shorter than 1 over the rows if all is well.
    discrepancy = (matrix @ weights - before) / _MOST_DISCREPANCY
    left_of_omitted = loadings @ _omitted_combination(columns[:, :-1], estimated, kept.aliases)
    squares = executor.reduce(
        _squared_lengths, sharded.shards, design, working, np.array([discrepancy, left_of_omitted])
    )
    return FixedPart(kept, basis, notes, working, mixing) if (squares < scan.rows).all() else None


def _working_columns(
    design: Design, layout: CodedColumns, contrasts: Floats, orthonormal: Orthonormal, origin: Floats
) -> tuple[WorkingColumns, Floats]:
    """W, and the design's columns as combinations of it.

    The dense working columns are the orthonormal basis without y, so the first of them is all ones.
    """
    dense = (ONES, *(design.fixed[at] for at in layout.dense))
    used = [at for at in orthonormal.kept if at < len(dense)]
    whitening, loadings = np.zeros((len(dense), len(used))), np.zeros((len(used), len(design.fixed)))
    whitening[used] = orthonormal.whitening[: len(used), : len(used)]
    loadings[:, list(layout.dense)] = orthonormal.coordinates[: len(used), 1:-1]
    origin = np.concatenate([[0.0], origin[list(layout.dense)], contrasts @ origin])
    return WorkingColumns(dense, whitening, np.zeros(len(used)), layout, origin), np.vstack([loadings, contrasts])


def _omitted_combination(x: Floats, estimated: list[int], aliases: Sequence[Sequence[float]]) -> Floats:
    """A random combination of what the estimated columns leave of the others, in units of the least that counts."""
    omitted = np.delete(np.arange(x.shape[1]), estimated)
    least = least_independent(x[:, omitted])
    weights = np.divide(_random_weights(len(omitted)), least, out=np.zeros(len(omitted)), where=least > 0)
    combination = np.zeros(x.shape[1])
    combination[omitted] = weights
    combination[estimated] = -weights @ np.reshape(aliases, (len(omitted), len(estimated)))
    return combination


def _random_weights(count: int) -> Floats:
    """None is small, so that no term of a combination is overlooked."""
    generator = np.random.default_rng(0)
    return np.asarray(generator.uniform(1, 2, count) * generator.choice([-1, 1], count))


def fixed_basis(columns: Floats, spec: Spec, design: Design) -> tuple[Design, Basis, list[str]]:
    x, y, ordinal = columns[:, :-1], columns[:, -1], spec.family == "ordinal"
    kept = list(range(len(design.fixed))) if spec.collinear == "keep" else independent_columns(x, numeric_parts(design))
    omitted = tuple(design.fixed[index] for index in sorted(set(range(len(design.fixed))) - set(kept)))
    notes = (
        [f"Dropped from the fixed part as collinear: {', '.join(item.name for item in omitted)}."] if omitted else []
    )
    design = replace(design, aliases=_aliases(x, kept))
    # An ordinal model's intercept is carried by the cutpoints.
    ones, x = x[:, : int(ordinal)], x[:, kept[ordinal:]]
    design = replace(design, fixed=tuple(design.fixed[index] for index in kept[ordinal:]), omitted=omitted)
    names = tuple(column.name for column in design.fixed)
    origin, free = solve_constraints(spec.constraints, names, [column.name for column in omitted])
    spanned = np.hstack([ones, x @ free])
    if spec.collinear == "keep" and len(independent := independent_columns(spanned)) < spanned.shape[1]:
        first = min(set(range(spanned.shape[1])) - set(independent)) - ordinal
        raise DataError(
            f"With 'collinear: keep', the coefficient of '{names[int(np.flatnonzero(free[:, first])[0])]}' is not "
            "identified. Add a constraint that pins it down, or keep collinear columns in the random blocks only."
        )
    transform = whitening(spanned)
    directions = free @ transform[ordinal:, ordinal:]
    means = x[0] @ directions
    unit = 1.0
    if spec.linear:
        whitened, left = x @ directions, y - x @ origin
        origin = origin + directions @ (whitened.T @ left)
        unit = float(np.linalg.norm(left - whitened @ (whitened.T @ left)))
        if unit <= max(1e-12 * np.linalg.norm(y[1:]), 1e-15 * np.linalg.norm(y)):
            raise DataError(f"The fixed part fits '{design.response}' exactly, so no variance is left to estimate.")
    center = means * ordinal
    return (
        design,
        Basis(names, origin, directions, center, means - center, unit, float(np.log(np.diag(transform)).sum())),
        notes,
    )


def _aliases(x: Floats, kept: list[int]) -> tuple[tuple[float, ...], ...]:
    """The other columns as combinations of the kept ones, with what is mere rounding set to zero."""
    if len(kept) == x.shape[1]:
        return ()
    others, lengths = np.delete(x, kept, axis=1), np.linalg.norm(x[:, kept], axis=0)
    shares = np.linalg.lstsq(x[:, kept] / lengths, others, 1e-15)[0]
    shares[np.abs(shares) < 1e-9 * np.linalg.norm(others, axis=0)] = 0
    return tuple(map(tuple, (shares.T / lengths).tolist()))


def _random_blocks(
    columns: Floats, spec: Spec, design: Design, structure: Structure, unit: float
) -> tuple[Design, tuple[Covariance, ...], list[str]]:
    blocks, placements = random_blocks(spec), {placement.block: placement for placement in structure.placements}
    ends = np.cumsum([len(block) for block in design.random])
    kept_columns, covariances, notes = [], [], []
    for index, (block, own) in enumerate(zip(blocks, np.split(columns, ends[:-1], axis=1), strict=False)):
        kept = list(range(own.shape[1])) if block.keep_collinear else independent_columns(own)
        names = [design.random[index][position].name for position in kept]
        if dropped := [column.name for position, column in enumerate(design.random[index]) if position not in kept]:
            notes.append(f"Dropped from the random effects of '{block.group}' as collinear: {', '.join(dropped)}.")
        if not kept or not own[:, kept].any(axis=0).all():
            raise DataError(
                f"A random term of '{block.group}' is zero in every row, so it has no variance to estimate."
            )
        kept_columns.append(tuple(design.random[index][position] for position in kept))
        covariances.append(_covariance(block, names, own[:, kept], placements[index], unit))
    if (count := sum(covariance.count for covariance in covariances)) > MAX_VARIANCE_PARAMETERS:
        raise DataError(
            f"The model has {count:,} variance parameters; the limit is {MAX_VARIANCE_PARAMETERS}. "
            "For a factor's effects, "
            "use (1 | group:factor), or an independent, identity or exchangeable covariance."
        )
    return replace(design, random=tuple(kept_columns)), tuple(covariances), notes


def _covariance(
    block: RandomBlock, names: Sequence[str], columns: Floats, placement: Placement, unit: float
) -> Covariance:
    lengths = np.linalg.norm(columns, axis=0)
    each, label = np.diag(1 / lengths), f"{block.factor or '+'.join(names)}|{block.group}"
    if isinstance(block.covariance, Restricted):
        return RestrictedCovariance(names, block.group, each, unit, block.covariance)
    common = np.eye(placement.width) if placement.joint else np.eye(len(names)) / np.sqrt(np.mean(lengths**2))
    if block.covariance == "identity" or len(common) == 1:
        return Identity(label, common, unit)
    if block.covariance == "exchangeable":
        return Exchangeable(label, common, unit)
    if block.covariance == "independent":
        return Independent(names, block.group, each, unit)
    full_rank = len(independent_columns(columns)) == len(names)
    return Unstructured(names, block.group, whitening(columns) if full_rank else each, unit)
