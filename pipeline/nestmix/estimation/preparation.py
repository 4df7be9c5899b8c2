"""From shards to a problem: the frozen design, internal units, and every check that needs the data."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import pyarrow as pa

from nestmix.design.centering import GroupMeans, center
from nestmix.design.coded_columns import CodedColumns
from nestmix.design.columns import Design
from nestmix.design.levels_and_states import Orders, freeze_design
from nestmix.engines.model_rows import Model
from nestmix.errors import DataError
from nestmix.estimation import response_checks
from nestmix.estimation.conditioning import Triangles, condition, scan_columns, scan_rows, with_inflation
from nestmix.estimation.confounding import check_distinguishable
from nestmix.estimation.identification import check_identified, check_structure
from nestmix.estimation.likelihood import Problem
from nestmix.estimation.perfect_prediction import Suspects, count_predicted, without_predicted
from nestmix.estimation.residuals.preparation import with_residuals
from nestmix.estimation.solvers import solver_notes, with_solver
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy, total, zipped
from nestmix.model.families import Family, family_of
from nestmix.model.parameters import Parameters
from nestmix.model.random_part import RandomPart
from nestmix.model.structure import Structure
from nestmix.progress import stage
from nestmix.shards.census import Census, Spread, complete_census, shard_census
from nestmix.shards.derived_columns import Derivation
from nestmix.shards.sample import Dropped
from nestmix.shards.sharding import Shard, Sharded, settle
from nestmix.shards.shuffle import concatenate
from nestmix.shards.tree import Keys, encode, first_rows
from nestmix.spec.random_effects import random_blocks
from nestmix.spec.schema import ALL, Spec

# A factor that crosses within groups has a dense column for each of its levels there.
_WIDEST_LOCAL = 128


@dataclass(frozen=True)
class SharedByValues:
    """What the first fit learns from all the plausible values together, so that no later fit reads them all."""

    design: Design
    coding_notes: list[str]
    columns: dict[str, Spread]


@dataclass(frozen=True)
class Prepared:
    """`raw` are the shards before centring. `predicted` has, for each perfect predictor, the value whose rows stay."""

    problem: Problem
    raw: Parts[Shard]
    predicted: list[dict[str, Any]]
    response: response_checks.ResponseScan
    dropped: Dropped
    group_means: list[GroupMeans]
    notes: list[str]
    shared: SharedByValues | None = None


def prepare(
    executor: Executor, sharded: Sharded, spec: Spec, orders: Orders, shared: SharedByValues | None = None
) -> Prepared:
    stage(f"Scanning {sharded.rows:,} rows in {len(sharded.shards):,} shard(s)")
    derivation, notes = sharded.sample.derivation, sharded.dropped.notes()
    predicted = []
    while True:
        centred, grand_means, group_means = center(
            executor, sharded, spec, shared.design.grand_means if shared else None
        )
        tables = lazy(_table, centred.shards)
        specimen = None if spec.plausible_values else sharded.specimen
        design, coding_notes = (
            (shared.design, shared.coding_notes)
            if shared
            else freeze_design(executor, tables, spec, derivation.labels, orders, grand_means, specimen)
        )
        family = family_of(spec, len(design.variables[design.response].levels or ()))
        suspects = Suspects.of(design, spec)
        about = spec, design, family, sharded.structure, suspects
        (scan, triangles), counted = executor.reduce(
            _scan_and_count, centred.shards, shard_census(centred, spec.weights, summaries=not shared), *about
        )
        response_checks.check_response(scan, design, spec, family)
        if not (perfect := suspects.perfect(scan.ranges, design)):
            break
        both = zipped(sharded.shards, centred.shards)
        counts = executor.reduce(count_predicted, centred.shards, design, perfect)
        kept = settle(
            executor,
            lazy(without_predicted, both, design, perfect, sharded.structure),
            sharded.structure,
            sharded.sample,
        )
        described = design.to_json()
        for (column, value), count in zip(perfect, counts.tolist(), strict=True):
            if count:
                predicted.append({"column": asdict(column), "value": value, "design": described})
                notes.append(
                    f"'{column.name}' ≠ {value:g} predicts the response perfectly: it was dropped with those {count:,} "
                    "row(s). 'asis: true' keeps them."
                )
        dropped = replace(sharded.dropped, predicted=sharded.dropped.predicted + sharded.rows - kept.rows)
        sharded = replace(kept, dropped=dropped)
    centred, census = _measured(executor, centred, spec, counted)
    shared = shared or SharedByValues(design, coding_notes, census.columns)
    census = replace(census, columns=shared.columns)
    terms = [len(columns) for columns in design.random]
    structure = with_solver(spec, centred.structure, census, terms, executor)
    check_structure(spec, structure, executor, terms, len(design.fixed))
    notes += solver_notes(spec, structure)
    design, family, dropped_terms = with_inflation(triangles.inflation, design, family)
    notes += coding_notes + dropped_terms
    internal = condition(executor, centred, triangles, spec, design)
    groups = tuple(block.group for block in random_blocks(spec))
    parameters = Parameters(internal.basis, RandomPart(structure, internal.covariances), groups, family, spec.linear)
    keys = [_distinct(concatenate(executor.map(_distinct, tables, item.keys)), item.keys) for item in structure.crossed]
    model = Model(spec, internal.design, parameters, tuple(keys), internal.working, internal.mixing)
    check_identified(model, census, centred.rows)
    check_distinguishable(executor, model, centred.shards)
    model = with_residuals(executor, model, centred.shards, derivation.labels, orders)
    problem = Problem(model, centred.shards, census, centred.rows, spec.optimizer.first_probes)
    return Prepared(
        problem, sharded.shards, predicted, scan, sharded.dropped, group_means, notes + internal.notes, shared
    )


def for_each_plausible_value(
    executor: Executor, sharded: Sharded, first: Prepared, orders: Orders
) -> Iterator[Prepared]:
    """`first`, and then the problem under each further plausible value."""
    model = first.problem.model
    yield first
    for value in range(1, len(next(iter(model.spec.plausible_values.values()), "."))):
        chosen = replace(sharded, shards=lazy(_choose, sharded.shards, sharded.sample.derivation, value))
        prepared = prepare(executor, chosen, model.spec, orders, first.shared)
        if prepared.problem.model.parameters.names != model.parameters.names or prepared.predicted or first.predicted:
            raise DataError(
                f"Plausible value {value + 1} does not give the same parameters and rows as the first, so they cannot "
                "be pooled. A level is absent from one of them, or a term is collinear or a perfect predictor."
            )
        yield prepared


def _measured(executor: Executor, sharded: Sharded, spec: Spec, counted: Census) -> tuple[Sharded, Census]:
    """The shards with their structure's widths filled in; a very wide local factor moves to the dense block."""
    census, structure = complete_census(executor, sharded, counted), sharded.structure
    wide = {
        item.block
        for level in structure.levels
        for item in level.placements
        if item.keys and not item.joint and level.name != ALL and census.widths[item.block].greatest > _WIDEST_LOCAL
    }
    needs_groups = (
        spec.weights
        or spec.robust
        or spec.reweighted
        or not (spec.integration is None or spec.integration.laplace(True))
    )
    if wide and not needs_groups:
        sharded = replace(sharded, structure=structure.with_crossed(wide))
        return _measured(executor, sharded, spec, executor.reduce(shard_census(sharded, spec.weights), sharded.shards))
    widths = {block: int(spread.greatest) for block, spread in census.widths.items()}
    return replace(sharded, structure=structure.widened(widths)), census


def _choose(shard: Shard, derivation: Derivation, value: int) -> Shard:
    return replace(shard, table=derivation.choose(shard.table, value))


def _table(shard: Shard) -> pa.Table:
    return shard.table


def _scan_and_count(
    shard: Shard, count: Callable[[Shard], Census], *about: Any
) -> tuple[tuple[response_checks.ResponseScan, Triangles], Census]:
    return _scan(shard, *about), count(shard)


def _scan(
    shard: Shard, spec: Spec, design: Design, family: Family, structure: Structure, suspects: Suspects
) -> tuple[response_checks.ResponseScan, Triangles]:
    layout = CodedColumns.of(design, design.fixed)
    frames = ((chunk, design.over(chunk.table)) for chunk in shard.chunks(scan_rows(layout)))
    return total(
        (
            response_checks.scan_response(chunk, frame, spec, family, structure, suspects),
            scan_columns(frame, spec, layout),
        )
        for chunk, frame in frames
    )


def _distinct(table: pa.Table, keys: Keys) -> pa.Table:
    """The keys' combinations, sorted so that they do not depend on the shards."""
    distinct = table.select(keys).take(first_rows(*encode(table, keys)))
    return distinct.sort_by([(key, "ascending") for key in keys]) if keys else pa.table({ALL: [0]})
