"""Visits whose order in time is not that of their names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import nestmix

WEEKS = [2, 4, 8, 12]
VISITS = [f"Week {week}" for week in WEEKS]
LISTED = f"C(visit, levels={VISITS})"


@pytest.fixture(scope="module")
def text():
    rng = np.random.default_rng(4)
    y = rng.normal(size=(30, 4)).cumsum(axis=1).ravel() / 2 + rng.normal(size=120)
    columns = {"id": np.repeat(np.arange(30), 4), "week": WEEKS * 30, "visit": VISITS * 30, "y": y}
    return pd.DataFrame(columns | {"arm": np.repeat(["A", "B"], 60)})


@pytest.fixture(scope="module")
def ordered(text):
    return text.assign(visit=pd.Categorical(text.visit, VISITS, ordered=True))


def mmrm(visit, data, time="visit", **keys):
    residuals = {"structure": "unstructured", "time": time, "group": "id"} | keys
    return nestmix.fit(f"y ~ {visit}", data, residuals=residuals)


def test_groups_of_margins_follow_the_category_or_the_formula(text, ordered):
    changes = np.diff(text.groupby("week").y.mean())
    for formula, fitted, asked in (("visit", ordered, ordered), ("visit", ordered, text), (LISTED, text, text)):
        table = nestmix.fit(f"y ~ {formula}", fitted).margins(data=asked, over="visit", contrast="adjacent")
        assert table["contrast"].to_pylist()[:3] == ["Week 4 - Week 2", "Week 8 - Week 4", "Week 12 - Week 8"]
        assert_allclose(table["estimate"].to_pylist()[:3], changes)
    assert nestmix.fit("y ~ arm", ordered).margins(over=["arm", "visit"])["visit"].to_pylist() == VISITS * 2


def test_residuals_are_normalized_in_the_listed_order(text, caplog):
    result = mmrm(LISTED, text)
    residuals = (text.y - text.groupby("week").y.transform("mean")).to_numpy().reshape(30, 4)
    expected = np.linalg.solve(np.linalg.cholesky(np.cov(residuals.T)), residuals.T).T
    assert_allclose(result.predict(stat="normalized")["normalized"], expected.ravel(), atol=1e-4)
    assert "normalized in the order" not in caplog.text
    mmrm("visit", text).predict(stat="normalized")
    assert "in the order Week 12, Week 2, Week 4, Week 8" in caplog.text


def test_bands_follow_the_listed_order_but_numbers_keep_their_own(text):
    banded = {"structure": "banded", "order": 1}
    fits = [mmrm(term, text, time, **banded) for term, time in (("visit", "week"), (LISTED, "visit"))]
    fits.append(mmrm("C(week, levels=[8, 2, 12, 4])", text, "week", **banded))
    assert np.ptp([result.fit["log_likelihood"][0].as_py() for result in fits]) < 1e-6


def test_by_groups_follow_the_category(text, ordered):
    result = nestmix.fit("y ~ 1", ordered, by="visit", method="ml")
    assert result.fit["visit"].to_pylist() == VISITS
    assert_allclose(result.estimates["estimate"].to_numpy()[::2], text.groupby("week").y.mean())
    compared = result.compare(nestmix.fit("y ~ arm", text, by="visit", method="ml"))
    assert compared["visit"].to_pylist()[::2] == VISITS and compared["lr_df"].to_pylist()[1::2] == [1] * 4


def labels(*results):
    return [line.split("  ")[0] for line in str(nestmix.table(list(results))).splitlines()]


def test_a_level_that_a_later_model_adds_takes_its_place_in_the_table(ordered):
    found = labels(nestmix.fit("y ~ visit + id", ordered, where="week != 8"), nestmix.fit("y ~ visit + id", ordered))
    assert [label for label in found if label.startswith(("visit", "id"))] == [
        *(f"visit: {visit}" for visit in VISITS[1:]),
        "id",
    ]


def test_effects_at_other_levels_get_other_rows(text, ordered):
    first, second = (nestmix.fit("y ~ id + arm * visit", data) for data in (text, ordered))
    found = labels(first, second, nestmix.fit("y ~ id + arm * C(visit, contr.sum)", text))
    assert [label for label in found if label.startswith("arm: B (")] == [
        f"arm: B (at {origin})" for origin in ("Week 12", "Week 2", "the mean over visit")
    ]
    assert found.count("id") == 1 and "Intercept (at Week 2)" in found
    assert {"Intercept", "arm: B"} <= set(labels(second, nestmix.fit("y ~ arm + visit", ordered)))
