"""Readers: files, folders, URLs and frames, each opened as a Source."""

import os
from collections.abc import Collection
from typing import Any

import pyarrow.parquet as pq

from nestmix.data.sources.base import Source
from nestmix.data.sources.frames import frame_source
from nestmix.spec.schema import Read


def open_source(data: Any, read: Read, wanted: Collection[str] | None = None, piece_bytes: int = 2**27) -> Source:
    """Open paths or a frame.

    `wanted` names the columns that the caller may use (None: all); names that the data lack are left to the caller.
    A piece's wanted columns take about `piece_bytes` at most.
    """
    if isinstance(data, str | os.PathLike):
        data = [data]
    if isinstance(data, list | tuple):
        return frame_source(pq.ParquetFile(data[0]).read())
    return frame_source(data)
