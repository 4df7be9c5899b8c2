"""Data that are already in memory: Arrow, pandas and Polars frames."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from nestmix.data.sources.base import PIECE_ROWS, Source, conform, working_type
from nestmix.errors import DataError


@dataclass(frozen=True)
class TablePiece:
    table: pa.Table

    @property
    def rows(self) -> int:
        return int(self.table.num_rows)

    def read(self, schema: pa.Schema) -> pa.Table:
        return conform(self.table, schema)


def frame_source(frame: Any) -> Source:
    try:
        table = frame if isinstance(frame, pa.Table) else pa.table(frame)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise DataError(f"Cannot use a {type(frame).__name__} as data: {error}") from None
    orders = {
        column.name: tuple(table[column.name].unify_dictionaries().chunk(0).dictionary.to_pylist())
        for column in table.schema
        if pa.types.is_dictionary(column.type) and column.type.ordered and table.num_rows
    }
    return Source(
        schema=pa.schema([(column.name, working_type(column.type)) for column in table.schema]),
        pieces=tuple(TablePiece(table.slice(start, PIECE_ROWS)) for start in range(0, table.num_rows, PIECE_ROWS)),
        stored_types={column.name: column.type for column in table.schema},
        orders=orders,
    )
