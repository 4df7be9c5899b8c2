"""The fits' entries in the manifest, held by columns, so that a large batch needs no Python object for each fit.

`model` and `sample` are JSON: what fits of one design have in common, and the rest. `rows_<table>` counts a fit's rows
of a table, and is null if it has none. `files` has each file's name, and the fit's rows if the file is shared.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import pyarrow as pa
from pydantic_core import from_json

from nestmix.arrays import offsets_of, to_numpy
from nestmix.results.json_text import json_bytes

ENTRIES, ROWS = "entries.parquet", "rows_"
CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_OF_THE_MODEL = ("structure", "design", "blocks", "residuals", "effect_keys")

Entry = dict[str, Any]


def entry_columns(entries: Sequence[Mapping[str, Any] | None]) -> tuple[pa.DictionaryArray, pa.Array]:
    """Split the fits' entries into the JSON columns `model` and `sample`. A fit that failed has neither."""
    codes_by_identity = dict[tuple[int, ...], int]()
    codes_by_text = dict[bytes, int]()
    codes, samples = list[int | None](), list[bytes | None]()
    for entry in entries:
        if entry is None:
            codes.append(None)
            samples.append(None)
            continue
        sample = dict(entry)
        model = {key: sample.pop(key) for key in _OF_THE_MODEL if key in sample}
        # Fits that were made together share these objects, which are then written once.
        identity = tuple(map(id, model.values()))
        if identity not in codes_by_identity:
            codes_by_identity[identity] = codes_by_text.setdefault(json_bytes(model), len(codes_by_text))
        codes.append(codes_by_identity[identity])
        samples.append(json_bytes(sample))
    models = pa.DictionaryArray.from_arrays(pa.array(codes, pa.int32()), pa.array(list(codes_by_text), pa.string()))
    return models, pa.array(samples, pa.string())


class Entries(Sequence[Entry]):
    """The manifest's `fits`, each put together when it is asked for."""

    def __init__(self, table: pa.Table) -> None:
        self._columns = [table[name] for name in ("model", "sample", "files")]
        self._rows = {
            name.removeprefix(ROWS): (offsets_of(to_numpy(column.fill_null(0))), to_numpy(column.is_valid()))
            for name, column in zip(table.schema.names, table.columns, strict=True)
            if name.startswith(ROWS)
        }

    def __len__(self) -> int:
        return len(self._columns[0])

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        model, sample, files = (column[index].as_py() for column in self._columns)
        entry = {} if model is None else _model_of(model) | from_json(sample)
        entry["files"] = [file["name"] for file in files]
        entry["rows"] = {
            name: [int(starts[index]), int(starts[index + 1] - starts[index])]
            for name, (starts, present) in self._rows.items()
            if present[index]
        }
        shared = {file["name"]: [file["first"], file["count"]] for file in files if file["first"] is not None}
        if shared:
            entry["file_rows"] = shared
        return entry


@lru_cache(64)
def _model_of(text: str) -> Entry:
    model: Entry = from_json(text)
    return model
