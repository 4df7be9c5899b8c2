"""Delta Lake, Iceberg and Hudi tables. Only a table's log says which of its Parquet files and rows still count."""

import os
import re
from collections.abc import Iterator, Sequence
from functools import partial

from nestmix.errors import DataError
from nestmix.readers.data_file import StoredFile
from nestmix.storage import locate, redact

_LOGS = {"_delta_log": "a Delta Lake", ".hoodie": "a Hudi"}
_ICEBERG_METADATA = re.compile(r"v?\d+[^/]*\.metadata\.json(\.gz)?")


def screen_tables(files: Sequence[StoredFile], named_alone: bool) -> list[str]:
    """Refuse files that lie anywhere in a table. One file that was named alone gets a note instead."""
    seen: set[tuple[str | None, str]] = set()
    for file in files:
        if file.origin and file.origin.startswith(("http://", "https://")):
            continue
        for folder in _folders_above(file):
            if (file.origin, folder) in seen:
                continue
            seen.add((file.origin, folder))
            if kind := _table_at(file.origin, folder):
                warning = f"{file.name} is part of {kind} table, {redact(folder)}, whose files may hold deleted rows."
                if named_alone:
                    return [f"{warning} That one file was read as it is."]
                raise DataError(f"{warning} Export the table to plain Parquet outside that folder first.")
    return []


def _folders_above(file: StoredFile) -> Iterator[str]:
    for path in [file.path] if file.origin else dict.fromkeys([file.path, os.path.realpath(file.path)]):
        while (parent := os.path.dirname(path)) not in (path, ""):
            path = parent
            # Each look into an object store is a request, and partition folders can be many.
            if not (file.origin and "=" in os.path.basename(path)):
                yield path


def _table_at(origin: str | None, folder: str) -> str | None:
    # Local files are read without fsspec, which is slow to import.
    remote = locate(origin)[0] if origin else None
    is_folder = remote.isdir if remote else os.path.isdir
    entries = partial(remote.ls, detail=False) if remote else os.listdir
    folder = folder.rstrip("/")
    try:
        for log, kind in _LOGS.items():
            if is_folder(f"{folder}/{log}"):
                return kind
        names = entries(f"{folder}/metadata") if is_folder(f"{folder}/metadata") else ()
    except OSError:  # a folder above the data need not be readable
        return None
    return "an Iceberg" if any(_ICEBERG_METADATA.fullmatch(os.path.basename(name)) for name in names) else None
