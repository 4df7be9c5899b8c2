"""A failure to read the data stops a batch, and is never stored as a group's result."""

import os

import pyarrow as pa
import pytest

import nestmix
from nestmix.errors import StorageError
from nestmix.readers.data_file import StoredFile
from nestmix.run import by_groups, pipeline
from support import nested_frame


def refuse_to_open(*_):
    raise ConnectionResetError("connection reset")


@pytest.mark.parametrize("outage", ["removed", "replaced", "unreachable", "cut off"])
def test_a_resumed_run_fits_the_group_that_met_an_outage(tmp_path, monkeypatch, outage):
    data, away, out = tmp_path / "d.parquet", tmp_path / "away", tmp_path / "out"
    nested_frame(3, (20, 3)).assign(land=lambda rows: rows.a % 3).to_parquet(data)
    spec = {"formula": "y ~ x + (1 | a)", "by": "land"}
    # Each group is then fitted as a large one is, from the file.
    monkeypatch.setattr(by_groups, "_most_rows_for_a_task", lambda *_: -1)
    undisturbed = nestmix.fit(spec, data)
    fit_samples, begun = pipeline.fit_samples, []

    def disturbed(*arguments):
        begun.append(True)
        if len(begun) == 2:
            os.rename(data, away)
            if outage == "replaced":
                data.write_bytes(b"PAR1")
            if outage == "unreachable":
                patch.setattr(StoredFile, "_open_unchanged", refuse_to_open)
            if outage == "cut off":
                patch.setattr(StoredFile, "_open_unchanged", lambda *_: pa.BufferReader(away.read_bytes()[:100]))
        return fit_samples(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "fit_samples", disturbed)
        with pytest.raises(StorageError, match=r"d\.parquet"):
            nestmix.fit(spec, data, out=out)
    os.replace(away, data)
    resumed = nestmix.fit(spec, data, out=out)
    assert resumed.fit["converged"].to_pylist() == [True] * 3
    assert resumed.estimates["estimate"].to_pylist() == pytest.approx(undisturbed.estimates["estimate"].to_pylist())
