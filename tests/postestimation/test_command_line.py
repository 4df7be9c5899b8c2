import json

import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import nestmix
from nestmix.cli.main import app
from support import command, rows, write_spec


@pytest.fixture(scope="module")
def saved(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    nestmix.fit(write_spec(folder, frame, formula="y ~ x + z + kind + (1 + x | a) + (1 | a:b)"), out=folder / "fit")
    return folder / "fit"


@pytest.mark.parametrize(
    ("line", "ask"),
    [
        (["test", "x = z", "x / z"], lambda result: result.test("x = z", "x / z")),
        (["contrast", "--pairwise", "--adjust", "holm"], lambda result: result.contrast(pairwise=True, adjust="holm")),
        (["margins", "kind", "--at", "x=0, 1"], lambda result: result.margins("kind", at={"x": [0, 1]})),
        (["show", "--table", "correlation"], lambda result: result.table("correlation")),
    ],
)
def test_a_command_prints_and_writes_what_its_method_returns(saved, tmp_path, line, ask):
    done = CliRunner().invoke(app, [line[0], str(saved), *line[1:], "--out", str(tmp_path / "out.parquet")])
    expected = ask(nestmix.load(saved)).to_pylist()
    assert rows(tmp_path / "out.parquet") == expected
    assert f"{expected[1].get('estimate') or expected[1]['correlation']:.7g}" in done.stdout


def test_compare_names_the_folders(saved):
    done = CliRunner().invoke(app, ["compare", str(saved), str(saved), "--json"])
    assert [row["model"] for row in json.loads(done.stdout)["rows"]] == [str(saved)] * 2


def test_workers_predict_the_same(saved, tmp_path):
    done = command(
        "predict", saved, "--stat", "mu,xb", "--out", tmp_path / "out.parquet", "--workers", 2, "--shards", 3
    )
    assert done.returncode == 0, done.stderr
    assert_allclose([row["mu"] for row in rows(tmp_path / "out.parquet")], nestmix.load(saved).predict()["mu"])
