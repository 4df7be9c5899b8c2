"""Files in gzip, bzip2, xz, zstd or zip."""

import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from nestmix.errors import DataError
from nestmix.readers.data_file import StoredFile

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"BZh91AY": "bz2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"PK\3\4": "zip",
}
_MOST_LAYERS = 4
_UNPACKING_ERRORS = (lzma.LZMAError, zlib.error, zipfile.BadZipFile, NotImplementedError)
# What comes with the data in a download: codebooks, and programs that read them.
_COMPANION = re.compile(
    r"(?i)\.(pdf|docx?|rtf|html?|md|do|sps|sas|r|png|jpe?g)$|(^|/)(\.|read_?me|licen[cs]e|codebook)[^/]*$"
)


def compression_of(file: StoredFile, kind: str) -> str | None:
    with file.open() as stream, file.decoding(kind):
        return _compression_marked(stream.read(8))


def _compression_marked(start: bytes) -> str | None:
    start = re.sub(rb"^BZh\d", b"BZh9", start)
    return next((name for mark, name in _COMPRESSIONS.items() if start.startswith(mark)), None)


@contextmanager
def unpacked(file: StoredFile, compression: str | None, kind: str) -> Iterator[Any]:
    """The bytes of the data, to be read from the start."""
    with file.open() as stream, _unpacking(stream, file, compression, kind) as content:
        yield content


def whole_content(file: StoredFile, kind: str, check_size: Callable[[int], None]) -> bytearray:
    """The bytes inside every layer of compression. `check_size` is told their number as it grows."""
    with file.open() as stream, file.decoding(kind):
        content = _read_all(stream, check_size)
    for _ in range(_MOST_LAYERS):
        if (compression := _compression_marked(bytes(content[:8]))) is None:
            return content
        with _unpacking(pa.BufferReader(content), file, compression, kind) as stream:
            content = _read_all(stream, check_size)
    raise DataError(f"{file.name} is compressed many times over. Unpack it first.")


def _read_all(stream: Any, check_size: Callable[[int], None]) -> bytearray:
    content = bytearray()
    while chunk := stream.read(2**20):
        check_size(len(content) + len(chunk))
        content += chunk
    return content


@contextmanager
def _unpacking(stream: pa.NativeFile, file: StoredFile, compression: str | None, kind: str) -> Iterator[Any]:
    with file.decoding(kind, *_UNPACKING_ERRORS):
        if compression == "zip":
            yield _data_member(zipfile.ZipFile(stream), file)
        elif compression == "xz":
            with lzma.LZMAFile(stream) as inner:
                yield inner
        elif compression == "gzip":
            yield gzip.GzipFile(fileobj=stream, mode="rb")
        else:
            yield pa.CompressedInputStream(stream, compression) if compression else stream


def is_workbook(file: StoredFile) -> bool:
    """Whether a file that starts as a zip archive does is a workbook."""
    with file.open() as stream, file.decoding("a zip archive", *_UNPACKING_ERRORS):
        return _holds_sheets(zipfile.ZipFile(stream))


def largest_member(file: StoredFile) -> int:
    """The unpacked size of the largest file in a zip archive. For any other file, its own size."""
    if compression_of(file, "a workbook") != "zip":
        return file.size
    with file.open() as stream, file.decoding("a workbook", *_UNPACKING_ERRORS):
        return max((member.file_size for member in zipfile.ZipFile(stream).infolist()), default=0)


def _holds_sheets(archive: zipfile.ZipFile) -> bool:
    names = archive.namelist()
    return any(name.startswith("xl/workbook.") for name in names) or {"mimetype", "content.xml"} <= set(names)


def _data_member(archive: zipfile.ZipFile, file: StoredFile) -> Any:
    """The one data file in a zip archive, opened."""
    if _holds_sheets(archive):
        raise DataError(f"{file.name} is a workbook, not text. Set `read.format: xlsx`.")
    if "word/document.xml" in archive.namelist():
        raise DataError(f"{file.name} is a Word document, which cannot be read. Save its table as CSV.")
    members = [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/") and "__MACOSX" not in member.filename
    ]
    members = [member for member in members if not _COMPANION.search(member.filename)] or members
    if len(members) != 1:
        listed = ", ".join(member.filename for member in members[:4]) + (", …" if len(members) > 4 else "")
        raise DataError(f"{file.name} is an archive of {len(members)} files ({listed}), not of one. Unpack it first.")
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise DataError(f"{file.name} has a password, or a rare kind of compression. Unpack it first.") from None
