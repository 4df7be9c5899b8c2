import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest
import yaml

import nestmix
from servers import when_logged
from support import assert_same_fit

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def stored(request, tmp_path):
    return shutil.copytree(FIXTURES / getattr(request, "param", "format-1"), tmp_path / "stored")


def spec_of(stored, name):
    return yaml.safe_load((stored / "specs.yaml").read_text())[name] | {"data": str(stored / "rows.parquet")}


@pytest.mark.parametrize(
    ("stored", "name"),
    [("format-1", "linear"), ("format-1", "batch"), ("format-2", "shared"), ("format-3", "tabled")],
    indirect=["stored"],
)
def test_a_result_opens_whole_and_predicts(stored, name):
    old, new = nestmix.load(stored / name), nestmix.fit(spec_of(stored, name))
    for table in ("fit", "estimates", "vcov", "groups", "iterations", "icc", *["replicates"] * (name == "batch")):
        written = pq.read_table(stored / name / f"{table}.parquet")
        assert getattr(old, table).select(written.schema.names) == written
    assert_same_fit(old, new)
    assert old.effects("a").num_rows == 16
    assert "var(Intercept|a)" in old.summary()
    predicted = [result.predict(stored / "rows.parquet")["mu"].to_pylist() for result in (old, new)]
    assert predicted[0] == pytest.approx(predicted[1], abs=1e-6)


@pytest.mark.parametrize(
    ("stored", "name", "line"),
    [
        ("format-1", "interrupted", "Resuming: 2 replicate(s) remain"),
        ("format-1", "checkpoint", "Resuming from the checkpoint"),
        ("format-2", "interrupted", "Resuming: 1 of 2 fit(s) were finished"),
        ("format-3", "interrupted", "Resuming: 1 of 2 fit(s) were finished"),
    ],
    indirect=["stored"],
)
def test_unfinished_work_resumes(stored, name, line):
    with when_logged({line: lambda: None}):
        resumed = nestmix.fit(spec_of(stored, name), out=stored / name)
    assert_same_fit(nestmix.fit(spec_of(stored, name)), resumed)


def test_sharded_data_open(stored):
    assert_same_fit(nestmix.load(stored / "linear"), nestmix.fit(spec_of(stored, "linear"), stored / "shards"))
