"""Lags, leads and differences: rows are found by their time, so a gap gives a missing value."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nestmix.arrays import Ints, contiguous, is_numeric, to_numpy
from nestmix.errors import DataError
from nestmix.shards.tree import encode
from nestmix.spec.schema import Panel


def periods_of(column: pa.Array | pa.ChunkedArray, name: str) -> pa.Array:
    """A time column as whole numbers; a date counts in days."""
    column = contiguous(column)
    try:
        if pa.types.is_temporal(column.type):
            days = column.cast(pa.date32())
            if pc.all(pc.equal(days.cast(column.type), column)).as_py() is not False:
                return days.cast(pa.int32()).cast(pa.int64())
        elif is_numeric(column.type):
            return pc.if_else(column.is_null(nan_is_null=True), None, column).cast(pa.int64())
    except pa.ArrowException:
        pass
    raise DataError(f"The time column '{name}' must hold whole numbers or dates. Compute a period with 'derive'.")


def shifter(table: pa.Table, panel: Panel) -> Callable[[pa.Array, int], pa.Array]:
    """A function that gives each row the value of its panel's row k periods earlier."""
    periods = periods_of(table[panel.time], panel.time)
    placed = to_numpy(periods.is_valid())
    for key in panel.id:
        placed = placed & ~to_numpy(table[key].is_null(nan_is_null=True))
    rows = np.flatnonzero(placed)
    times = to_numpy(periods.fill_null(0))[rows]
    panels = encode(table, panel.id)[0][rows]
    known = np.unique(times)
    cells = panels * len(known) + np.searchsorted(known, times)
    order = np.argsort(cells)
    ordered = cells[order]
    repeated = np.flatnonzero(np.diff(ordered) == 0)
    if len(repeated):
        example = table.select([*panel.id, panel.time]).slice(rows[order[repeated[0]]], 1).to_pylist()[0]
        raise DataError(f"Lags need one row for each panel and time, but {example} occurs more than once.")

    def find(haystack: Ints, needles: Ints) -> Ints:
        return np.minimum(np.searchsorted(haystack, needles), len(haystack) - 1)

    def shift(values: pa.Array, back: int) -> pa.Array:
        source = np.full(table.num_rows, -1)
        if len(rows):
            wanted = times - back * panel.step
            period = find(known, wanted)
            cell = panels * len(known) + period
            position = find(ordered, cell)
            exists = (known[period] == wanted) & (ordered[position] == cell)
            source[rows[exists]] = rows[order[position[exists]]]
        return values.take(pa.array(source, mask=source < 0))

    return shift
