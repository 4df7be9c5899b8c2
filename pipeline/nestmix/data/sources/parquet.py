"""Parquet files. Only footers are read here; pyarrow.dataset and pandas are never imported."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from nestmix.data.sources.assembly import Contents, merge_orders
from nestmix.data.sources.base import PIECE_ROWS, working_type
from nestmix.data.sources.names import Request, renaming_notes
from nestmix.data.sources.stored import StoredFile
from nestmix.errors import DataError

_STREAM_BUFFER = 2**16
_BATCH_ROWS = 2**16
# Decoding a slice means decoding what lies before it, so only a very long group is cut for its rows alone.
_LONGEST_GROUP = 8 * PIECE_ROWS


@dataclass(frozen=True)
class RowGroups:
    """Whole row groups, or with `skip` a slice of a single one. `headers` maps exposed names to stored ones."""

    groups: range
    rows: int
    size: int
    headers: Mapping[str, str]
    skip: int | None = None

    def load(self, file: StoredFile, schema: pa.Schema) -> pa.Table:
        columns = [self.headers.get(name, name) for name in schema.names]
        with file.open() as stream, file.decoding("Parquet"):
            if self.skip is None:
                reader = pq.ParquetFile(stream, pre_buffer=file.origin is not None, page_checksum_verification=True)
                table = reader.read_row_groups(self.groups, columns, use_threads=False)
            else:
                table = pa.Table.from_batches(list(self._slice(_streaming(stream), columns, self.skip)))
        return pa.Table.from_arrays([table.column(name) for name in columns], schema.names)

    def _slice(self, reader: pq.ParquetFile, columns: list[str], skip: int) -> Iterator[pa.RecordBatch]:
        position = 0
        for batch in reader.iter_batches(min(self.rows, _BATCH_ROWS), self.groups, columns, use_threads=False):
            first, last = max(skip - position, 0), min(skip + self.rows - position, batch.num_rows)
            if first < last:
                yield batch.slice(first, last - first)
            position += batch.num_rows
            if position >= skip + self.rows:
                return


def inspect_parquet(file: StoredFile, request: Request) -> Contents:
    with file.open() as stream, file.decoding("Parquet"):
        reader = _streaming(stream)
        stored = reader.schema_arrow
        names = request.expose(stored.names, file.name)
        used = {name: column for name, column in zip(names, stored, strict=True) if request.uses(name)}
        headers = {name: header for name, header in zip(names, stored.names, strict=True) if name != header}
        parts = list(_parts(reader.metadata, list(used.values()), headers, request.piece_bytes))
        orders = {
            name: _order(reader, column.name, file)
            for name, column in used.items()
            if pa.types.is_dictionary(column.type) and column.type.ordered and parts
        }
    schema = pa.schema(zip(names, stored.types, strict=True))
    return Contents(file, schema, parts, orders, notes=renaming_notes(stored.names, names))


def _streaming(stream: pa.NativeFile) -> pq.ParquetFile:
    return pq.ParquetFile(stream, pre_buffer=False, buffer_size=_STREAM_BUFFER, page_checksum_verification=True)


def _parts(
    metadata: pq.FileMetaData, used: Sequence[pa.Field], headers: Mapping[str, str], piece_bytes: int
) -> Iterator[RowGroups]:
    text = {column.name for column in used if working_type(column.type) in (pa.string(), pa.binary())}
    leaves = [leaf for leaf in range(metadata.num_columns) if text and metadata.schema.column(leaf).path in text]
    first = run_rows = run_size = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        rows = group.num_rows
        size = 8 * rows * len(used) + sum(_text_bytes(group.column(leaf), rows) for leaf in leaves)
        if run_rows and (run_rows + rows > PIECE_ROWS or run_size + size > piece_bytes):
            yield RowGroups(range(first, index), run_rows, run_size, headers)
            first, run_rows, run_size = index, 0, 0
        cuts = max(math.ceil(size / piece_bytes), math.ceil(rows / _LONGEST_GROUP))
        if cuts > 1 and rows:
            step = math.ceil(rows / cuts)
            for skip in range(0, rows, step):
                yield RowGroups(range(index, index + 1), min(step, rows - skip), size // cuts, headers, skip)
            first = index + 1
        else:
            run_rows += rows
            run_size += size
    if run_rows:
        yield RowGroups(range(first, metadata.num_row_groups), run_rows, run_size, headers)


def _text_bytes(chunk: pq.ColumnChunkMetaData, rows: int) -> int:
    """Dictionary pages hide the decoded size, so the lengths of the extreme values stand in for the typical one."""
    statistics = chunk.statistics
    typical = (len(statistics.min_raw) + len(statistics.max_raw)) // 2 if statistics and statistics.has_min_max else 16
    return int(max(chunk.total_uncompressed_size, rows * typical))


def _order(reader: pq.ParquetFile, header: str, file: StoredFile) -> tuple[Any, ...]:
    """Each row group carries its own dictionary, which its first row brings along."""
    orders = [
        tuple(next(reader.iter_batches(1, [index], [header], use_threads=False)).column(0).dictionary.to_pylist())
        for index in range(reader.num_row_groups)
        if reader.metadata.row_group(index).num_rows
    ]
    order = merge_orders(orders)
    if order is None:
        raise DataError(
            f"The row groups of {file.name} do not settle one order for the categories of '{header}'. "
            "Write them all with the same categories, or store the column as numbers."
        )
    return order
