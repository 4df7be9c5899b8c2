"""Which format a file is in, and which `read` options that format takes."""

import os
import re

from nestmix.errors import DataError, SpecError
from nestmix.readers.archives import compression_of, is_workbook, unpacked
from nestmix.readers.data_file import StoredFile
from nestmix.spec.schema import Read

COMPRESSION_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
_SUFFIXES = {
    "parquet": (".parquet", ".parq", ".pq"),
    "csv": (".csv", ".tsv", ".tab"),
    "arrow": (".arrow", ".arrows", ".feather", ".ipc"),
    "dta": (".dta",),
    "sav": (".sav", ".zsav"),
    "sas7bdat": (".sas7bdat",),
    "xlsx": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
}
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
# By their first bytes, once unpacked. No table of text starts so. A folder's files are not looked into this far.
_READABLE = {
    "parquet": (rb"PAR1\x15", "a Parquet file"),
    "arrow": (rb"ARROW1\0|\xff{4}..\0\0", "an Arrow file"),
    "dta": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0", "a Stata file"),
    "sav": (rb"\$FL[23]@", "an SPSS file"),
    "por": (rb".{0,200}SPSS PORT FILE|.{450,480}SPSSPORT", "an SPSS portable file"),
    "sas7bdat": (rb"\0{12}\xc2\xea\x81\x60", "a SAS file"),
    "xpt": (rb"HEADER RECORD\*{7}LIB", "a SAS transport file"),
    "rds": (
        rb"(RD[XAB][23]\r?\n)?([XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)",
        "an R file",
    ),
    "xlsx": (rb"\xd0\xcf\x11\xe0|PK\x03\x04.*(\[Content_Types\]|xl/|docProps/|mimetype)", "a workbook"),
}
_UNREADABLE = {
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
    rb"\0{12}\xc2\xea\x81\x63": "a SAS catalogue",
    rb"\x1c\0{7}ENCRYPTED": "an SPSS file with a password",
    rb"FEA1\0": "a Feather file of version 1",
    rb"\x89HDF": "an HDF5 file",
    rb"CDF[\x01\x02\x05]": "a netCDF file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x0b\x0e\x0a[\x0c\xc1\xcd]": "a file of R's package qs",
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK.\0": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database",
    rb"ORC[\0-\x08\x0b\x0c\x0e-\x1f]|ORC\n.{0,12}\0": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb"%PDF-": "a PDF document",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
    rb"PK\x03\x04": "a zip archive within an archive",
    rb".{257}ustar[\0 ]": "a tar archive",
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:': "a JSON file",
    rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))": "an XML or HTML file",
}
_UNREADABLE_NAMES = {
    ".dbf": "a dBase file",
    ".fst": "a file of R's package fst",
    ".jmp": "a JMP file",
    ".mtw": "a Minitab file",
}
_PACKABLE = ("dta", "sav", "por", "sas7bdat", "xpt", "rds")
_OPTIONS = {
    "csv": {"encoding", "delimiter", "decimal", "header_row"},
    "xlsx": {"decimal", "header_row", "sheet"},
    "dta": {"encoding"},
    "sav": {"encoding"},
    "sas7bdat": {"encoding"},
    "xpt": {"encoding"},
    "rds": {"encoding", "sheet"},
}


def format_by_name(path: str) -> str | None:
    stem, suffix = os.path.splitext((path.partition("?")[0] if "://" in path else path).lower())
    if suffix in COMPRESSION_SUFFIXES:
        return "csv" if stem.endswith(_SUFFIXES["csv"]) else None
    return next((kind for kind, suffixes in _SUFFIXES.items() if suffix in suffixes), None)


def format_by_content(file: StoredFile) -> str | None:
    with file.open(exact=True) as stream, file.decoding("data"):
        start = stream.read(16)
    return next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)


def format_of_named(file: StoredFile) -> str:
    """The format of a file that the user names, which is text if it is nothing else."""
    if kind := format_by_name(file.path) or format_by_content(file):
        return kind
    compression = compression_of(file, "data")
    if compression == "zip" and is_workbook(file):
        return "xlsx"
    with unpacked(file, compression, "data") as stream:
        kind = _readable(stream.read(1024))
    if kind is None:
        return "csv"
    return kind if compression is None or kind in _PACKABLE else "csv"


def _readable(start: bytes) -> str | None:
    return next((kind for kind, (signature, _) in _READABLE.items() if re.match(signature, start, re.DOTALL)), None)


def refuse_other_than_text(file: StoredFile, start: bytes, compression: str | None) -> None:
    """Name the format of a file that was about to be read as text."""
    if kind := _readable(start):
        packed = compression is not None and kind not in _PACKABLE
        advice = f"in {compression}. Unpack it first" if packed else f"and not text. Set `read.format: {kind}`"
        raise DataError(f"{file.name} is {_READABLE[kind][1]} {advice}.")
    by_content = (name for signature, name in _UNREADABLE.items() if re.match(signature, start, re.DOTALL))
    by_name = _UNREADABLE_NAMES.get(os.path.splitext(file.path)[1].lower()) if b"\0" in start else None
    if name := next(by_content, by_name):
        advice = (
            "Unpack it first" if "archive" in name else "Save the data as Parquet or CSV, or pass a frame in Python"
        )
        raise DataError(f"{file.name} is {name}, which cannot be read. {advice}.")


def refuse_unused_options(read: Read, kind: str) -> None:
    """`kind` is a format, or "frame" for data in memory."""
    usable = {"missing", "types", *_OPTIONS.get(kind, ()), *(() if kind == "frame" else ["format"])}
    for option, value in read:
        if value is not None and option not in usable:
            subject = "a data frame" if kind == "frame" else f"{kind} files"
            raise SpecError(f"`read.{option}` has no meaning for {subject}. Remove it from the spec.")
