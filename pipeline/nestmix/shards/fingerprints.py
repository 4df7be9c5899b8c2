"""Numbers that change when the data do. Each is a sum, so the order of the rows or of the files does not matter."""

import hashlib
import zlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from nestmix.arrays import Hashes, to_numpy
from nestmix.execution.executor import Executor
from nestmix.execution.parts import spread
from nestmix.kernels.keys import fold_into_hashes
from nestmix.readers.data_file import StoredFile
from nestmix.shards.derived_columns import ROW
from nestmix.shards.hashing import bits_of, mix

_BYTES_IN_A_TASK, _BYTES_AT_ONCE = 2**26, 2**22
_MISSING = np.uint64(0x9E3779B97F4A7C15)


def digest_rows(table: pa.Table) -> int:
    """The sum of the rows' hashes."""
    return sum(int(row_digests(strip).sum()) for strip in strips(table))


def row_digests(table: pa.Table) -> Hashes:
    """A hash of each row's values, apart from its position in the source."""
    hashes = np.zeros(table.num_rows, np.uint64)
    for name in sorted(name for name in table.schema.names if name != ROW):
        fold_into_hashes(bits_of(table[name], name), hashes)
    return mix(hashes)


def hash_contents(table: pa.Table) -> Hashes:
    """A hash of each row, which tells a missing value from zero and from empty text."""
    hashes = np.zeros(table.num_rows, np.uint64)
    for name in sorted(table.schema.names):
        if table[name].null_count:
            hashes ^= to_numpy(table[name].is_null()) * _MISSING
        fold_into_hashes(bits_of(table[name], name), hashes)
    return mix(hashes)


def digest_contents(table: pa.Table) -> int:
    """The sum of the rows' `hash_contents`, mixed once more so that it is never taken for `digest_rows`."""
    return sum(int(mix(hash_contents(strip)).sum()) for strip in strips(table))


def strips(table: pa.Table) -> list[pa.Table]:
    """Runs of rows that stay in the cache."""
    return [table.slice(start, 2**17) for start in range(0, table.num_rows, 2**17)]


def digest_files(executor: Executor, files: Sequence[StoredFile]) -> int:
    """A digest of the files' bytes and partition values, wherever the files lie."""
    spans = [(file, start) for file in files for start in range(0, file.size, _BYTES_IN_A_TASK)]
    return executor.reduce(_digest_span, spread(spans))


def _digest_span(span: tuple[StoredFile, int]) -> int:
    file, start = span
    with file.open() as stream, file.decoding("data"):
        stream.seek(start)
        blocks = range(start, min(start + _BYTES_IN_A_TASK, file.size), _BYTES_AT_ONCE)
        checks = [zlib.crc32(stream.read(_BYTES_AT_ONCE)) for _ in blocks]
    return int.from_bytes(hashlib.sha256(repr((file.partition, start, checks)).encode()).digest()[:8])
