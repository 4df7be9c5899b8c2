"""A counting sort of rows. Writing each value to its place reads the input in order, which a gather does not."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nestmix.arrays import Array, Ints, Positions, contiguous, offsets_of
from nestmix.kernels.keys import text_buffers
from nestmix.kernels.loader import kernel


def sorted_runs(table: pa.Table, codes: Ints, count: int, apart: bool = False) -> list[pa.Table]:
    """The rows, stably sorted by their codes below `count`: in one table, or `apart` in one for each code."""
    places, starts = _places(codes, count)
    assert len(starts) == count + 1 and len(codes) == table.num_rows
    schema = table.schema
    order = None
    columns = []
    for column in table.columns:
        if (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)) and not column.null_count:
            values = placed([chunk.to_numpy() for chunk in column.chunks], places)
            columns.append(_as_array(column.type, len(values), values))
        elif column.type == pa.string() and not column.null_count and column.nbytes < 2**31:
            columns.append(_placed_text(column, places))
        else:
            order = placed([np.arange(len(codes))], places) if order is None else order
            columns.append(pc.take(contiguous(column), order, boundscheck=False))
    if not apart:
        return [pa.Table.from_arrays(columns, schema=schema)]
    runs = itertools.pairwise(starts.tolist())
    return [pa.Table.from_arrays([_copied(column, *run) for column in columns], schema=schema) for run in runs]


def stable_order(codes: Ints, count: int) -> Ints:
    """The order that sorts codes below `count`."""
    return placed([np.arange(len(codes))], _places(codes, count)[0]).view(np.int64)


def _places(codes: Ints, count: int) -> tuple[Positions, Ints]:
    """Where each row goes, and where each code's rows start."""
    places = np.empty(len(codes), np.uint64)
    starts = offsets_of(np.bincount(codes, minlength=count))
    _assign_places(np.ascontiguousarray(codes, np.int64).view(np.uint64), starts.copy(), places)
    return places, starts


def placed(chunks: list[Array], places: Positions) -> Array:
    """The bits of the chunks' values, in the places given."""
    out = np.empty(len(places), f"u{chunks[0].itemsize if chunks else 8}")
    first = 0
    for chunk in chunks:
        _scatter(chunk.view(out.dtype), places[first : first + len(chunk)], out)
        first += len(chunk)
    return out


def _as_array(kind: pa.DataType, length: int, *buffers: Array) -> pa.Array:
    return pa.Array.from_buffers(kind, length, [None, *map(pa.py_buffer, buffers)])


def _placed_text(column: pa.ChunkedArray, places: Positions) -> pa.Array:
    """A text column without nulls, with row i moved to places[i]."""
    chunks = list(map(text_buffers, column.chunks))
    ends = np.zeros(len(places) + 1, np.uint32)
    np.cumsum(placed([np.diff(chunk_ends) for chunk_ends, _ in chunks], places), out=ends[1:])
    content = np.empty(ends[-1], np.uint8)
    first = 0
    for chunk_ends, text in chunks:
        _scatter_text(chunk_ends, text, places[first : first + len(chunk_ends) - 1], ends, content)
        first += len(chunk_ends) - 1
    return _as_array(column.type, len(places), ends, content)


def _copied(column: pa.Array, start: int, stop: int) -> pa.Array:
    """A copy of the rows from `start` to `stop`.

    A slice would keep the whole column alive, and take it along to the disk or over the network.
    """
    run = column.slice(start, stop - start)
    if pa.types.is_dictionary(run.type) and len(run.dictionary) > len(run):
        return run.dictionary_decode().dictionary_encode()
    return pa.concat_arrays([run])


@kernel
def _assign_places(codes: Positions, following: Ints, places: Positions) -> None:
    """Give each row the next free place of its code. `following` starts as each code's first place, and moves on."""
    for row in range(len(codes)):
        places[row] = following[codes[row]]
        following[codes[row]] += 1


@kernel
def _scatter(values: Array, places: Positions, out: Array) -> None:
    for row in range(len(values)):
        out[places[row]] = values[row]


@kernel
def _scatter_text(ends: Array, content: Array, places: Positions, new_ends: Array, out: Array) -> None:
    """Copy each row's bytes, content[ends[row] : ends[row + 1]], into `out` from new_ends[places[row]] on."""
    for row in range(len(places)):
        source, target = np.uint64(ends[row]), np.uint64(new_ends[places[row]])
        length = np.uint64(ends[row + 1]) - source
        word = np.uint64(8)
        if word <= length <= word + word:
            # Most ids are two words that overlap, which spares a loop whose end cannot be foreseen.
            for byte in range(word):
                out[target + byte] = content[source + byte]
            for byte in range(word):
                out[target + length - word + byte] = content[source + length - word + byte]
        else:
            for byte in range(length):
                out[target + byte] = content[source + byte]
