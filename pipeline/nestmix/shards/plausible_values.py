"""Every plausible value of a column, side by side, so that what a fit learns from the data is the same in each fit."""

from collections.abc import Iterable, Iterator

import pyarrow as pa

from nestmix.evaluator import with_column
from nestmix.shards.derived_columns import Derivation


def value_count(derivation: Derivation) -> int:
    """The number of plausible values, or 1 without any."""
    return next(map(len, derivation.plausible.values()), 1)


def value_column(name: str, value: int) -> str:
    """The name of the column that holds one plausible value of `name`. `value` counts from 0."""
    return f"{name}[plausible value {value + 1}]"


def value_columns(derivation: Derivation, names: Iterable[str]) -> dict[str, list[str]]:
    """The column of each plausible value, for those of the names that differ between the values."""
    varying, values = derivation.varying, range(value_count(derivation))
    return {name: [value_column(name, value) for value in values] for name in names if name in varying}


def with_every_value(table: pa.Table, derivation: Derivation) -> pa.Table:
    """The table with a `value_column` added for each plausible value of each name that varies."""
    varying = sorted(derivation.varying)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for value in range(value_count(derivation)):
        chosen = derivation.choose(table, value)
        columns |= {value_column(name, value): chosen[name] for name in varying}
    return pa.table(columns)


def each_value(table: pa.Table, columns: dict[str, list[str]]) -> Iterator[pa.Table]:
    """The table with each value in turn under the columns' own names; or once, if none differs."""
    if not columns:
        yield table
    for chosen in zip(*columns.values(), strict=True):
        for name, column in zip(columns, chosen, strict=True):
            table = with_column(table, name, table[column])
        yield table
