"""Tables as CSV, Excel and Stata files. Text from the data stays text in each."""

import datetime
import os
import re
import warnings
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from nestmix.errors import ResultError, SpecError
from nestmix.extras import import_extra

Writer = Callable[[Iterable[pa.Table], pa.Schema, BinaryIO], list[str]]

# A spreadsheet runs a cell that starts so, unless it is a plain number.
_FORMULA = r"^\s*[-=+@]|^[\t\r]"
_NUMBER = r"^[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?$"
APOSTROPHE_NOTE = "In the CSV file, text that a spreadsheet would run as a formula has an apostrophe in front."
_SHEET_ROWS = 1_048_575
_SHEET_COLUMNS = 16_384
_CELL_CHARACTERS = 32_767
# Older versions may write any text from <r> to </r> as raw XML.
_OLDEST_XLSXWRITER = (3, 3, 6)


def suffix_of(location: str | os.PathLike[str]) -> str:
    """The extension, in lower case and without its dot. In a name such as run-0.5, the digits are no extension."""
    match = re.search(r"(?<=[^/\\])\.(\w*[A-Za-z]\w*)$", os.fspath(location))
    return match[1].lower() if match else ""


def writer_for(name: str) -> Writer:
    """The writer for a file name. It refuses an unknown extension, or a missing library, before any work is done."""
    if (suffix := suffix_of(name)) not in _WRITERS:
        raise SpecError(
            f"A table cannot be written as .{suffix}. End its name in .parquet, .csv, .xlsx or .dta. "
            "For .tex, .docx, .html or .md, see 'nestmix table'."
        )
    if suffix == "xlsx":
        workbook_library()
    return _WRITERS[suffix]


def workbook_library() -> Any:
    """XlsxWriter, checked for its version: an extra's lower bound does not bind a copy installed separately."""
    library = import_extra("xlsxwriter", "tables", "Writing a workbook")
    if tuple(map(int, re.findall(r"\d+", library.__version__)[:3])) < _OLDEST_XLSXWRITER:
        raise ResultError(
            f"XlsxWriter {library.__version__} may write text from the data as a formula. "
            f"Upgrade it: pip install 'xlsxwriter>={'.'.join(map(str, _OLDEST_XLSXWRITER))}'"
        )
    return library


def write_parquet(tables: Iterable[pa.Table], schema: pa.Schema, stream: BinaryIO) -> list[str]:
    coded = [field.name for field in schema if field.type != pa.float64()]
    with pq.ParquetWriter(stream, schema, use_dictionary=coded) as writer:
        for table in tables:
            writer.write_table(table)
    return []


def inert(texts: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """The texts, with an apostrophe before any that a spreadsheet would take for a formula."""
    live = pc.and_not(pc.match_substring_regex(texts, _FORMULA), pc.match_substring_regex(texts, _NUMBER))
    return pc.if_else(live, pc.binary_join_element_wise("'", texts, ""), texts)


def _plain(table: pa.Table) -> pa.Table:
    """The table with categories as their values, and all text of one type."""
    columns = []
    for name, column in zip(table.schema.names, table.columns, strict=True):
        if pa.types.is_dictionary(column.type):
            column = column.cast(column.type.value_type)
        if pa.types.is_nested(column.type) or pa.types.is_binary(column.type):
            raise ResultError(f"'{name}' has the type {column.type}, which only Parquet can hold.")
        text = pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type)
        columns.append(column.cast(pa.string()) if text else column)
    return pa.Table.from_arrays(columns, table.schema.names)


def _write_csv(tables: Iterable[pa.Table], schema: pa.Schema, stream: BinaryIO) -> list[str]:
    names = inert(pa.array(schema.names)).to_pylist()
    changed = names != schema.names
    for number, table in enumerate(map(_plain, tables)):
        columns = [inert(column) if column.type == pa.string() else column for column in table.columns]
        changed |= any(old.type == pa.string() and new != old for new, old in zip(columns, table.columns, strict=True))
        options = pyarrow.csv.WriteOptions(include_header=not number)
        pyarrow.csv.write_csv(pa.Table.from_arrays(columns, names), stream, options)
    return [APOSTROPHE_NOTE] if changed else []


def _with_exact_keys(table: pa.Table) -> tuple[pa.Table, list[str]]:
    """The table with very long integers as text, and notes. Excel and Stata hold doubles; Excel keeps 15 digits."""
    notes = []
    for position, name in enumerate(table.schema.names):
        column = table.column(position)
        if pa.types.is_integer(column.type) and any(
            abs(end or 0) >= 10**15 for end in pc.min_max(column).as_py().values()
        ):
            table = table.set_column(position, name, column.cast(pa.string()))
            notes.append(f"'{name}' is written as text, so that it keeps all its digits.")
    return table, notes


def _write_xlsx(tables: Iterable[pa.Table], schema: pa.Schema, stream: BinaryIO) -> list[str]:
    held = []
    count = 0
    for table in tables:
        held.append(_plain(table))
        count += len(table)
        if count > _SHEET_ROWS or len(schema) > _SHEET_COLUMNS:
            raise ResultError(
                f"A sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns at most. Write .parquet or .csv."
            )
    whole, notes = _with_exact_keys(pa.concat_tables(held))
    options = {"constant_memory": True, "remove_timezone": True, "default_date_format": "yyyy-mm-dd"}
    with workbook_library().Workbook(stream, options) as workbook:
        sheet = workbook.add_worksheet()
        moment = workbook.add_format({"num_format": "yyyy-mm-dd hh:mm:ss"})
        sheet.set_column(0, len(schema) - 1, 18)
        sheet.freeze_panes(1, 0)
        rows = (
            row
            for batch in whole.to_batches(10_000)
            for row in zip(*map(pa.Array.to_pylist, batch.columns), strict=True)
        )
        for column, name in enumerate(schema.names):
            sheet.write_string(0, column, name)
        for number, row in enumerate(rows, 1):
            for column, value in enumerate(row):
                _write_cell(sheet, number, column, value, moment)
    return notes


def _write_cell(sheet: Any, row: int, column: int, value: Any, moment: Any) -> None:
    if isinstance(value, str):
        if len(value) > _CELL_CHARACTERS:
            raise ResultError(f"A cell holds {_CELL_CHARACTERS:,} characters at most. Write .parquet or .csv.")
        sheet.write_string(row, column, value)
    elif isinstance(value, float) and abs(value) == float("inf"):
        sheet.write_string(row, column, str(value))
    elif value is not None and value == value:
        sheet.write(row, column, value, moment if isinstance(value, datetime.datetime) else None)


def _write_dta(tables: Iterable[pa.Table], schema: pa.Schema, stream: BinaryIO) -> list[str]:
    whole, notes = _with_exact_keys(pa.concat_tables(map(_plain, tables)))
    names = _stata_names(schema.names)
    dates = {}
    columns = []
    for name, column in zip(names, whole.columns, strict=True):
        if pa.types.is_date(column.type) or pa.types.is_timestamp(column.type):
            dates[name] = "td" if pa.types.is_date(column.type) else "tc"
            column = column.cast(pa.timestamp("ms"), safe=False)
        elif column.type == pa.string():
            column = column.fill_null("")
        elif column.null_count or not pa.types.is_integer(column.type):
            column = column.cast(pa.float64() if not pa.types.is_temporal(column.type) else pa.int64(), safe=False)
        columns.append(column)
    renamed = {new: old for new, old in zip(names, schema.names, strict=True) if new != old}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = pa.Table.from_arrays(columns, names).to_pandas()
            labels = {new: old[:80] for new, old in renamed.items()}
            frame.to_stata(stream, write_index=False, version=118, convert_dates=dates, variable_labels=labels)
    except (ValueError, NotImplementedError) as error:
        raise ResultError(f"The table cannot be written for Stata: {' '.join(str(error).split())}") from None
    if renamed:
        listed = ", ".join(f"{new} for '{old}'" for new, old in list(renamed.items())[:6])
        if len(renamed) > 6:
            listed += ", …"
        notes.append(f"Stata's names are {listed}. The variable labels have ours.")
    return notes


def _stata_names(names: list[str]) -> list[str]:
    """Distinct names that Stata allows, as close as possible to the given ones."""
    from pandas.io.stata import StataParser

    reserved = StataParser().RESERVED_WORDS
    chosen = list[str]()
    for name in names:
        stem = re.sub(r"\W+", "_", name).rstrip("_") if not name.isidentifier() else name
        allowed = stem.isidentifier() and stem not in reserved and not re.fullmatch(r"str(\d+|L)", stem)
        stem = (stem if allowed else f"_{stem}")[:32]
        candidate = stem
        copy = 1
        while candidate in chosen or (candidate != name and candidate in names):
            copy += 1
            candidate = f"{stem[:26]}_{copy}"
        chosen.append(candidate)
    return chosen


_WRITERS: dict[str, Writer] = {
    **dict.fromkeys(("", "parquet", "parq", "pq"), write_parquet),
    "csv": _write_csv,
    "xlsx": _write_xlsx,
    "dta": _write_dta,
}
