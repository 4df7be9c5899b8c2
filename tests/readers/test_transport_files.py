"""SAS transport files are cut into pieces by their bytes, and one that is cut short is refused."""

import gzip
import os
import tempfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from nestmix.errors import DataError, ExecutionError
from readers.reading import columns, opened

# Rows are 19 bytes wide, so few of them end with a card.
FRAME = pd.DataFrame({"y": np.arange(300) / 4, "s": ["abc", "", "d"] * 100, "g": np.arange(300.0) % 7})
EXPECTED = {"y": FRAME.y.tolist(), "s": ["abc", None, "d"] * 100, "g": FRAME.g.tolist()}


def written(folder, frame=FRAME, version=5):
    pyreadstat.write_xport(frame, path := folder / "d.xpt", file_format_version=version)
    return path


@pytest.mark.parametrize("version", [5, 8])
def test_each_piece_is_read_from_its_own_bytes(tmp_path, monkeypatch, version):
    source, sizes, read = opened(written(tmp_path, version=version), piece_bytes=2000), [], pyreadstat.read_xport
    monkeypatch.setattr(
        pyreadstat,
        "read_xport",
        lambda stream, **options: sizes.append(len(stream.getvalue())) or read(stream, **options),
    )
    assert columns(source) == EXPECTED
    assert len(source.pieces) > 10 and max(sizes) < 2000


def test_blank_rows_at_the_end_of_a_piece_are_kept(tmp_path):
    texts = ["a", "", "", "", "", "b"] * 5
    source = opened(written(tmp_path, pd.DataFrame({"s": texts})), piece_bytes=80)
    assert columns(source) == {"s": [text or None for text in texts]} and len(source.pieces) == 15


@pytest.mark.parametrize("version", [5, 8])
def test_a_file_cut_inside_a_row_is_refused(tmp_path, version):
    path = written(tmp_path, version=version)
    content = path.read_bytes()
    first_row = content.index(b"HEADER RECORD*******OBS") + 80
    for size in range(80, len(content), 80):
        # Version 5 does not state its number of rows, so a cut between two of them leaves no trace.
        if version == 8 or size < first_row or (size - first_row) % 19:
            path.write_bytes(content[:size])
            with pytest.raises(DataError, match="truncated"):
                opened(path)


def test_a_variable_without_a_name_is_refused_only_when_it_is_read(tmp_path):
    path = written(tmp_path)
    path.write_bytes(path.read_bytes().replace(b"s       ", b" " * 8, 1))
    assert columns(opened(path, ["y", "g"]), "y", "g") == {"y": EXPECTED["y"], "g": EXPECTED["g"]}
    with pytest.raises(DataError, match="has no name"):
        columns(opened(path))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_temporary_folder_is_named_as_the_cause(tmp_path, monkeypatch):
    (packed := tmp_path / "d.xpt.gz").write_bytes(gzip.compress(written(tmp_path).read_bytes()))
    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "TemporaryFile", lambda: open("/dev/full", "w+b"))  # noqa: SIM115
        with pytest.raises(ExecutionError, match=r"temporary folder .*No space left.*TMPDIR"):
            opened(packed)
    assert columns(opened(packed)) == EXPECTED
