"""Results in a terminal and in a notebook."""

import re

import numpy as np
import pytest

import nestmix
from nestmix.results.printing.plain_text import Grid, number
from nestmix.spec.short_names import short_names
from support import nested_frame

FRAME = nested_frame().assign(
    track=lambda d: np.array(["academic", "general", "vocational <b>"])[d.n % 3], k=lambda d: d.n % 2 + 1.0
)


@pytest.fixture(scope="module")
def result():
    return nestmix.fit("y ~ x * C(track, contr.treatment('general')) + C(k) + (1 + x | a)", FRAME, df="satterthwaite")


@pytest.mark.parametrize("columns", [60, 80, 100])
def test_tables_fit_the_terminal_and_keep_their_figures(result, columns, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    text = result.summary()
    assert max(map(len, text.splitlines())) <= columns
    shown = np.array([float(own) for own in re.findall(r"(?<!\S)-?\d[\d.e+-]*(?!\S)", text)])
    for value in (*result.params, *result.bse, *result.conf_int()[1]):
        assert np.isclose(shown, value, rtol=1e-4, atol=0).any()


def test_names_are_short_and_hypotheses_take_both_spellings(result):
    text = result.summary()
    assert "x:C(track)[T.academic]" in text and "C(k)[T.2]" in text and "contr" not in text
    assert "Base levels: track = general, k = 1" in text
    full = "C(track, contr.treatment('general'))[T.academic]"
    expected = result.params[full] - result.params["C(k)[T.2.0]"]
    for hypothesis in (f"{full} = C(k)[T.2.0]", "C(track)[T.academic] = C(k)[T.2]"):
        assert result.test(hypothesis)["estimate"].to_pylist() == pytest.approx([expected])
    assert result.predict(expressions={"b": "_b[C(k)[T.2]]"})["b"][0].as_py() == result.params["C(k)[T.2.0]"]


def test_names_that_would_collide_and_text_stay_whole():
    names = ["C(v, contr.SAS)[T.a]", "C(v)[T.a]", "w[T.1.0]", "var(relevel(factor(u), ref=')')[T.3.0]|g)"]
    assert list(short_names(names, ["1.0"]).values()) == [*names[:3], "var(u[T.3]|g)"]


def test_wide_characters_align(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert str(Grid(["name", "b"], [["学校", number(1.5)], ["abcd", number(2.5)]])).splitlines()[2:] == [
        "学校   1.5",
        "abcd   2.5",
    ]


def test_a_notebook_gets_escaped_html(result):
    page = result._repr_html_()
    assert "vocational &lt;b&gt;" in page and "<b>" not in page and f"<td>{result.params['Intercept']:#.4g}<" in page


def test_pandas_accessors(result):
    rows = result.estimates.to_pylist()
    assert result.params.to_dict() == {row["name"]: row["estimate"] for row in rows}
    np.testing.assert_allclose(
        np.sqrt(np.diag(result.cov_params().loc[result.bse.index, result.bse.index])), result.bse
    )
    assert result.conf_int().loc["x"].tolist() == [rows[1]["conf_low"], rows[1]["conf_high"]]
    assert result.pvalues["x"] == rows[1]["p_value"]
    normal = nestmix.fit("y ~ x + (1 | a)", FRAME)
    reach = 1.6448536 * normal.bse["x"]
    assert (normal.conf_int(0.1).loc["x"] - normal.params["x"]).tolist() == pytest.approx([-reach, reach])


def test_by_groups_lead_the_index():
    frame = FRAME[(FRAME.k == 1) | (FRAME.track != "general")]
    batch, alone = (
        nestmix.fit("y ~ track + (1 | a)", frame, by="k"),
        nestmix.fit("y ~ track + (1 | a)", frame[frame.k == 2]),
    )
    np.testing.assert_allclose(batch.params[2.0], alone.params, rtol=1e-6)
    np.testing.assert_allclose(batch.conf_int(0.2).loc[2.0], alone.conf_int(0.2), rtol=1e-4)
    np.testing.assert_allclose(batch.cov_params().loc[2.0][alone.params.index], alone.cov_params(), atol=1e-6)
    assert "k = 2" in batch._repr_html_()


def test_the_header_names_t_intervals():
    replicates = {"method": "bootstrap", "count": 5, "seed": 1}
    assert "5 replicates, t intervals" in nestmix.fit("y ~ x + (1 | a)", FRAME, replicates=replicates).summary()
