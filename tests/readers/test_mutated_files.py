"""A file with a few bytes changed is either read or refused. It never gives a traceback."""

import gzip
import random
import zipfile
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from nestmix.errors import NestmixError
from nestmix.readers import open_source
from nestmix.spec.schema import Read

FRAME = pd.DataFrame(
    {
        "id": range(8),
        "x": [0.5, None, -2.25, 1e9] * 2,
        "s": ["a", "é", "b, c", None] * 2,
        "day": pd.date_range("2021-03-04", periods=8).date,
    }
)
R_FILES = Path(__file__).parent / "r_files"
WANTED = ["id", "x", "s", "day", "f", "at", "vote", "whole", "real", "falling"]
PATCHES = [
    *(b"\0", b"\xff", b"\x80", b"\x01", b"\xff\xff", b"\0\0\0\0", b"\0\0\0\1", b"\x7f\xff\xff\xff", b"\0\0\0\xfe"),
    *(b'"', b"\n", b"\r", b",", b";", b"\xef\xbb\xbf", b"\xc3", b"        ", b"9999", b"1e999", b"31.02.2024"),
]


def zipped_csv(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("d.csv"), FRAME.to_csv(index=False), zipfile.ZIP_DEFLATED)


WRITERS = {
    "d.csv": lambda path: FRAME.to_csv(path, index=False),
    "semicolons.csv": lambda path: FRAME.to_csv(path, sep=";", decimal=",", quoting=1, encoding="utf-16"),
    "d.csv.gz": lambda path: FRAME.to_csv(path, index=False, compression={"method": "gzip", "mtime": 0}),
    "d.zip": zipped_csv,
    "d.parquet": lambda path: FRAME.astype({"s": pd.CategoricalDtype(ordered=True)}).to_parquet(path, row_group_size=5),
    "d.arrow": lambda path: FRAME.astype({"s": "category"}).to_feather(path, compression="uncompressed"),
    "d.xlsx": lambda path: FRAME.to_excel(path, index=False),
    "d.dta": lambda path: pyreadstat.write_dta(FRAME, path, variable_value_labels={"id": {1: "one"}}),
    "d.sav": lambda path: pyreadstat.write_sav(FRAME, path, variable_value_labels={"id": {1: "one"}}),
    "d.por": lambda path: pyreadstat.write_por(FRAME.assign(s="a"), path),
    "five.xpt": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "eight.xpt": lambda path: pyreadstat.write_xport(FRAME, path, column_labels={"x": "long " * 12}),
    "frame.rds": lambda path: path.write_bytes(gzip.decompress((R_FILES / "frame.rds").read_bytes())),
    "compact.rds": lambda path: path.write_bytes(gzip.decompress((R_FILES / "compact.rds").read_bytes())),
}


def mutated(content, chance):
    changed = bytearray(content)
    for _ in range(chance.choice([1, 1, 2, 4])):
        place, patch = chance.randrange(len(changed) or 1), chance.choice(PATCHES)
        match chance.choice(["overwrite"] * 6 + ["insert", "delete", "cut"]):
            case "overwrite":
                changed[place : place + len(patch)] = patch
            case "insert":
                changed[place:place] = patch
            case "delete":
                del changed[place : place + chance.choice([1, 4, 80])]
            case "cut":
                del changed[place - place % 80 :]
    return bytes(changed)


def is_read(path, piece_bytes):
    try:
        source = open_source(path, Read(), WANTED, piece_bytes, memory=400_000_000)
        names = [name for name in source.schema.names if name in WANTED]
        for piece in source.pieces[:20] if names else ():
            piece.read(source.select(names)).validate(full=True)
    except NestmixError:
        return False
    return True


@pytest.mark.parametrize("name", WRITERS)
def test_a_changed_file_never_gives_a_traceback(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    content, chance, refused = path.read_bytes(), random.Random(1), 0
    assert is_read(path, 2**27)
    for _ in range(150):
        path.write_bytes(mutated(content, chance))
        refused += not is_read(path, chance.choice([2**27, 500]))
    assert refused > 10
