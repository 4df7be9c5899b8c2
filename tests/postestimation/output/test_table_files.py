"""--out gives the format that its name says, and text stays text."""

import datetime
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest

import nestmix
from nestmix.postestimation.output.targets import Target
from support import command

TEXTS = ["=1+1", "@x", "-3", "007", "http://a.b", 'é,"\n']
TABLE = pa.table(
    {
        "=text": pa.array(TEXTS).dictionary_encode(),
        "re(Intercept|g)": [0.1, 1 / 3, None, -1e-300, 4.0, 5.0],
        "id": [2**60 + 1, 1, 2, 3, 4, 5],
        "in": [datetime.date(2020, 1, 31)] * 6,
    }
)


def written(path):
    return " ".join(Target.for_table(path, False).write_table(TABLE))


def test_csv(tmp_path):
    assert "apostrophe" in written(tmp_path / "a.CSV")
    read = pd.read_csv(tmp_path / "a.CSV")
    assert read["'=text"].tolist() == ["'=1+1", "'@x", *TEXTS[2:]] and read.id[0] == 2**60 + 1
    assert pyarrow.csv.read_csv(tmp_path / "a.CSV")[1] == TABLE[1]


def test_excel(tmp_path):
    assert "'id' is written as text" in written(tmp_path / "a.xlsx")
    texts, numbers, ids, dates = openpyxl.load_workbook(tmp_path / "a.xlsx").active.columns
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in texts] == [
        (own, "s", None) for own in ["=text", *TEXTS]
    ]
    assert [cell.value for cell in numbers[1:]] == TABLE[1].to_pylist()
    assert (ids[1].value, dates[1].value) == (str(2**60 + 1), datetime.datetime(2020, 1, 31))


def test_stata(tmp_path):
    assert "re_Intercept_g for 're(Intercept|g)'" in written(tmp_path / "a.dta")
    read = pd.read_stata(tmp_path / "a.dta")
    assert (
        read["_text"].tolist() == TEXTS
        and read.id[0] == str(2**60 + 1)
        and read["_in"][0] == pd.Timestamp("2020-01-31")
    )
    np.testing.assert_array_equal(read.re_Intercept_g, TABLE[1].to_numpy())


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("p.csv", pd.read_csv),
        ("p.xlsx", partial(pd.read_excel, engine="openpyxl")),
        ("p.dta", pd.read_stata),
        ("p-0.5", pd.read_parquet),
    ],
)
def test_predictions_in_many_pieces(slopes, small_pieces, tmp_path, name, reader):
    slopes.predict(keep="kind", out=tmp_path / name)
    expected, read = slopes.predict(keep="kind").to_pandas(), reader(tmp_path / name)
    assert read.kind.tolist() == expected.kind.tolist() and [path.name for path in tmp_path.iterdir()] == [name]
    np.testing.assert_allclose(read.mu, expected.mu, rtol=1e-12)


def test_an_unknown_extension_is_refused_before_the_work(slopes, tmp_path):
    with pytest.raises(nestmix.SpecError, match=r"written as \.sav"):
        slopes.predict(out=tmp_path / "p.sav")
    slopes.save(tmp_path / "r")
    assert command("show", tmp_path / "r", "--table", "icc", "--out", tmp_path / "icc.csv").returncode == 0
    assert pd.read_csv(tmp_path / "icc.csv").estimate.tolist() == pytest.approx(slopes.icc["estimate"].to_pylist())
