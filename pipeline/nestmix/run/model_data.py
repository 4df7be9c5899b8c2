"""The data that a spec reads: opened, and for a batch read with all their derived columns."""

import ast
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import pyarrow as pa

from nestmix.errors import DataError, SpecError, suggest
from nestmix.execution.executor import Executor
from nestmix.execution.parts import Parts, lazy
from nestmix.readers import open_source
from nestmix.readers.headers import Request
from nestmix.readers.listing import natural_key
from nestmix.readers.source import Source
from nestmix.replicates.supplied_weights import READS_PER_PIECE, weight_columns
from nestmix.run.subsets import not_filtered
from nestmix.shards.derived_columns import Derivation, read_columns, read_tables
from nestmix.shards.sample import Sample
from nestmix.spec import expressions
from nestmix.spec.rules import check_rules, is_pattern
from nestmix.spec.schema import Spec

_BYTES_OF_TEXT = 32


def wanted_columns(spec: Spec) -> list[str]:
    """The names, or the pattern, of every column of the data that the spec reads."""
    derivation = Derivation.of(spec, {})
    names = [name for tree in Sample.of(spec, derivation).trees for name in expressions.columns_of(tree)]
    names += [*spec.panel.id, spec.panel.time] if spec.panel else []
    replicates = (spec.replicates and spec.replicates.columns) or ()
    return [*derivation.needed_for(names)[1], *([replicates] if isinstance(replicates, str) else replicates)]


def open_data(executor: Executor, spec: Spec, data: Any, every_column: bool = False) -> Source:
    if data is None and not spec.data:
        raise SpecError("The spec has no 'data'. Add the key, pass --data, or in Python pass a frame.")
    # Replicate weights count as wanted, but only some are ever read together.
    supplied = spec.replicates and spec.replicates.columns and not every_column
    piece_bytes = min(2**27, executor.task_memory // 6) * (READS_PER_PIECE if supplied else 1)
    data = spec.data if data is None else data
    return open_source(data, spec.read, wanted_columns(spec), piece_bytes, every_column, executor.client_memory)


def with_listed_values(spec: Spec, source: Source) -> tuple[Spec, list[str]]:
    """The spec with the columns of each pattern of plausible values, in natural order, and a note that names them."""
    listed = dict(spec.plausible_values)
    notes = []
    for name, columns in spec.plausible_values.items():
        if not is_pattern(columns):
            continue
        pattern = columns[0]
        matches = sorted((column for column in source.schema.names if fnmatchcase(column, pattern)), key=natural_key)
        if len(matches) < 2:
            raise DataError(
                f"The plausible values '{pattern}' match {len(matches)} column(s), and at least two are needed."
                + suggest(pattern, source.schema.names)
            )
        listed[name] = tuple(matches)
        notes.append(f"The plausible values of '{name}' are {', '.join(matches)}.")
    if notes:
        spec = spec.model_copy(update={"plausible_values": listed})
        check_rules(spec)
    return spec, notes


def read_once(executor: Executor, source: Source, spec: Spec) -> Source:
    """The source with its columns kept in memory, if they fit and by-groups or windows will read them three times."""
    if not (source.files and (spec.by or spec.rolling)):
        return source
    columns = stored_columns(source, spec)
    size = source.rows * sum(_BYTES_OF_TEXT if kind == pa.string() else 8 for kind in source.select(columns).types)
    if size > executor.threads * executor.task_memory // 4:
        return source
    return replace(source, kept=executor.keep(read_columns(source, columns)))


def stored_columns(source: Source, spec: Spec) -> list[str]:
    """The source's columns that the spec reads; or its first, if the spec reads none."""
    request = Request(frozenset(wanted_columns(spec)), 0)
    return [name for name in source.schema.names if request.names(name)] or source.schema.names[:1]


def all_columns(executor: Executor, source: Source, spec: Spec) -> tuple[Parts[pa.Table], int]:
    """Tables of all that the batch reads, and the number of their columns."""
    sample = Sample.of(spec, Derivation.of(spec, source.labels))
    trees = [*sample.trees, *map(ast.Name, weight_columns(spec.replicates, source.schema.names))]
    return _filtered(executor, source, spec, trees), len(trees) + sum(map(len, spec.plausible_values.values()))


def subset_columns(executor: Executor, source: Source, spec: Spec) -> Parts[pa.Table]:
    """Tables with the rows of `all_columns`, and only what says which subset a row is in."""
    names = [*spec.by, *([spec.rolling.time] if spec.rolling else [])]
    conditions = [expressions.parse(spec.where)] if spec.where else []
    return _filtered(executor, source, spec, [*map(ast.Name, names), *conditions])


def _filtered(executor: Executor, source: Source, spec: Spec, trees: Sequence[ast.expr]) -> Parts[pa.Table]:
    """Tables of the columns that these expressions read, without the rows that `where` rules out."""
    derivation = Derivation.of(spec, source.labels)
    # The rows outside a subpopulation stay, for their clusters to be counted.
    where = expressions.parse(spec.where) if spec.where else None
    return lazy(not_filtered, read_tables(executor, source, derivation, trees), where, derivation.labels)
