"""The header's tests, and joint tests where the clusters are few."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nestmix
from nestmix.run import pipeline
from support import estimates, statistics

JACKKNIFE = {"replicates": {"method": "jackknife"}}
ROBUST = {"vce": {"type": "robust"}}
SPEC = {"formula": "y ~ x0 + x1 + x2 + x3 + (1 | g)"}
SLOPES = ["x0", "x1", "x2", "x3"]


def clustered(count):
    rng, g = np.random.default_rng(count), np.repeat(np.arange(count), 12)
    y = rng.normal(size=count)[g] + rng.normal(size=len(g))
    columns = {name: rng.normal(size=len(g)) for name in SLOPES}
    columns |= {f"p{value}": y + 0.4 * rng.normal(size=len(g)) for value in range(3)}
    return pd.DataFrame({"g": g, "y": y, "kind": rng.choice(list("abcd"), len(g))} | columns)


def test_the_jackknife_gives_hotellings_test_of_its_pseudovalues():
    frame = clustered(8)
    result = nestmix.fit({"formula": "y ~ kind + (1 | g)", "replicates": {"method": "jackknife"}}, frame)
    names = [f"kind[T.{level}]" for level in "bcd"]
    full = pd.Series(estimates(result))[names].to_numpy()
    refits = [estimates(nestmix.fit({"formula": "y ~ kind + (1 | g)"}, frame[frame.g != g])) for g in range(8)]
    gaps = pd.DataFrame(refits)[names].to_numpy() - full
    f = full @ np.linalg.solve(7 / 8 * gaps.T @ gaps, full) * (7 - 3 + 1) / (7 * 3)
    expected = pytest.approx([f, 5, stats.f.sf(f, 3, 5)], rel=1e-4)
    assert [statistics(result)[key] for key in ("wald_f", "wald_f_df", "wald_p")] == expected
    for row in (result.test(*names).to_pylist()[-1], result.contrast("kind").to_pylist()[0]):
        assert [row[key] for key in ("f_statistic", "df", "p_value")] == expected
    assert "Adjusted Wald F(3, 5)" in result.summary()
    assert not any("too few" in note for note in result.notes)


def test_plausible_values_keep_the_designs_adjustment():
    spec = {"formula": SPEC["formula"].replace("y", "s"), "plausible_values": {"s": ["p0", "p1", "p2"]}}
    result = nestmix.fit(spec | JACKKNIFE, clustered(8))
    fit, joint = statistics(result), result.test(*SLOPES).to_pylist()[-1]
    assert fit["wald_f"] == pytest.approx(fit["wald_chi2"] * (7 - 4 + 1) / (7 * 4))
    frame = clustered(8)
    fits = [nestmix.fit(SPEC | JACKKNIFE, frame.assign(y=frame[name])) for name in ("p0", "p1", "p2")]
    within = np.mean([own.cov_params().loc[SLOPES, SLOPES] for own in fits], axis=0)
    increase = 4 / 3 * np.trace(np.linalg.solve(within, np.cov([own.params[SLOPES] for own in fits], rowvar=False))) / 4
    share = increase / (1 + increase)
    barnard_rubin = 1 / (share**2 / (4 * 2) + 10 / (7 * 8 * (1 - share)))
    assert fit["wald_f_df"] == pytest.approx(min(7 - 4 + 1, barnard_rubin))
    assert result.contrast("x0")["p_value"][0].as_py() == pytest.approx(estimates(result, "p_value")["x0"])
    assert [joint["f_statistic"], joint["p_value"]] == pytest.approx([fit["wald_f"], fit["wald_p"]])


def test_more_restrictions_than_degrees_of_freedom_get_no_test(caplog):
    result = nestmix.fit(SPEC | JACKKNIFE, clustered(4))
    assert statistics(result)["wald_p"] is None
    assert any("design's 3 degrees of freedom" in note for note in result.notes)
    assert result.test(*SLOPES)["p_value"][-1].as_py() is None
    assert "design's 3 degrees of freedom" in caplog.text


@pytest.mark.parametrize(
    ("clusters", "options", "noted"),
    [
        (8, ROBUST, True),
        (40, ROBUST, False),
        (8, {}, False),
        (40, {"replicates": {"method": "bootstrap", "count": 8, "seed": 1}}, True),
    ],
)
def test_a_test_that_rejects_too_often_is_noted(clusters, options, noted, caplog):
    result = nestmix.fit(SPEC | options, clustered(clusters))
    assert any("too few for a Wald test" in note for note in result.notes) == noted
    caplog.clear()
    result.test(*SLOPES)
    assert ("too few for a Wald test" in caplog.text) == noted
    if "replicates" not in options:
        assert statistics(result)["wald_p"] == pytest.approx(stats.chi2.sf(statistics(result)["wald_chi2"], 4))


@pytest.mark.parametrize(
    ("constraint", "count", "note"),
    [
        ("x0 + x1 = 1", None, "cannot all be zero"),
        ("x0 = x1 + 1e-6", None, "cannot all be zero"),
        ("x0 = 2 * x1", 3, None),
        ("x0 + Intercept = 1", 4, None),
        ("x0 = 1", 3, "leaves out x0"),
    ],
)
def test_the_overall_test_needs_constraints_that_allow_zero(constraint, count, note):
    result = nestmix.fit(SPEC | {"constraints": [constraint]}, clustered(8))
    assert statistics(result)["wald_df"] == count
    assert [note in own for own in result.notes if "Wald" in own] == [True] * bool(note)


@pytest.mark.parametrize("options", [ROBUST, JACKKNIFE])
def test_errors_that_distrust_the_model_leave_no_lr_test(options):
    result = nestmix.fit(SPEC | options, clustered(8))
    assert statistics(result)["lr_chi2"] is None
    assert any("no LR test, which would ignore" in note for note in result.notes)


@pytest.mark.parametrize("options", [{}, ROBUST])
def test_a_fit_below_the_regression_says_so(options, monkeypatch):
    search = pipeline.fit_prepared

    def outdone(*arguments):
        fitted = search(*arguments)
        return replace(fitted, regression=fitted.optima.points.value + 0.25)

    monkeypatch.setattr(pipeline, "fit_prepared", outdone)
    result = nestmix.fit(SPEC | options, clustered(8))
    assert statistics(result)["lr_chi2"] is None
    assert any("lies 0.25 below" in note for note in result.notes)
