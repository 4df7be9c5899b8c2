"""Readers: files, folders, URLs and frames, each opened as a Source."""

import os
from collections.abc import Collection
from typing import Any

from nestmix.data.sources.assembly import assemble
from nestmix.data.sources.base import Source
from nestmix.data.sources.formats import refuse_unused_options
from nestmix.data.sources.frames import frame_source
from nestmix.data.sources.listing import list_files
from nestmix.data.sources.names import Request
from nestmix.data.sources.parquet import inspect_parquet
from nestmix.spec.schema import Read


def open_source(data: Any, read: Read, wanted: Collection[str] | None = None, piece_bytes: int = 2**27) -> Source:
    """Open paths or a frame.

    `wanted` names the columns that the caller may use (None: all), or gives patterns with * and ?; names that the
    data lack are left to the caller. A piece's wanted columns take about `piece_bytes` at most.
    """
    request = Request(None if wanted is None else frozenset(wanted), piece_bytes)
    if isinstance(data, str | os.PathLike):
        data = [data]
    if not isinstance(data, list | tuple):
        return frame_source(data)
    listing = list_files([os.fspath(location) for location in data], read.format)
    refuse_unused_options(read, listing.format)
    return assemble([inspect_parquet(file, request) for file in listing.files], request, listing.notes)
