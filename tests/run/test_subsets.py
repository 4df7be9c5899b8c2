"""By-groups and rolling windows."""

import numpy as np
import pandas as pd
import pytest

import nestmix
from support import estimates, nested_frame

FRAME = nested_frame(12, (30, 3), 5, slope=0)
FRAME = FRAME.assign(land=np.array(["N/L", "US", "ZA"])[FRAME.a % 3], group=FRAME.n % 2, year=2000 + FRAME.n)
SPEC = {"formula": "y ~ x + (1 | a)", "derive": {"x": "x / 10"}, "center": {"grand": "x"}}


def assert_rows_are(rows, separate):
    np.testing.assert_allclose(rows.estimate, separate.estimates["estimate"], atol=1e-8)
    np.testing.assert_allclose(rows.std_error, separate.estimates["std_error"], rtol=1e-6)


@pytest.fixture(params=["side by side", "one after another"])
def either_route(request, monkeypatch):
    if request.param == "one after another":
        monkeypatch.setattr("nestmix.run.by_groups._most_rows_for_a_task", lambda *arguments: -1)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("more", [{}, {"replicates": {"method": "brr", "columns": "w?"}}])
def test_each_by_group_equals_its_own_fit(more):
    frame = FRAME.assign(w1=1 + FRAME.a % 2, w2=1 + FRAME.a % 4)
    result = nestmix.fit(SPEC | more | {"by": ["land", "group"]}, frame)
    assert result.estimates.schema.names[:3] == ["land", "by_group", "name"]
    assert result.effects("a").schema.names[:3] == ["land", "by_group", "a"]
    table = result.estimates.to_pandas()
    for (land, group), own in frame.groupby(["land", "group"]):
        assert_rows_are(table[(table.land == land) & (table.by_group == group)], nestmix.fit(SPEC | more, own))


@pytest.mark.usefixtures("either_route")
def test_a_failed_by_group_is_recorded_and_the_others_go_on():
    frame = FRAME.assign(land=FRAME.land.where(FRAME.a != 0, "alone").where(FRAME.a != 1))
    result = nestmix.fit(SPEC | {"by": "land"}, frame)
    fits = result.fit.to_pandas().set_index("land")
    assert fits.converged.to_dict() == {"N/L": True, "US": True, "ZA": True, "alone": False}
    assert "only one group" in fits.notes["alone"] and "only one group" in result.summary()
    assert f"{(FRAME.a == 1).sum()} row(s) with a missing land" in fits.notes["US"]


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize(("recursive", "starts"), [(False, [2001, 2003, 2005]), (True, [2001] * 3)])
def test_rolling_windows_equal_filtered_fits(recursive, starts):
    result = nestmix.fit(SPEC | {"rolling": {"time": "year", "window": 4, "step": 2, "recursive": recursive}}, FRAME)
    table = result.estimates.to_pandas()
    assert result.fit["window_start"].to_pylist() == starts
    for (start, end), rows in table.groupby(["window_start", "window_end"]):
        assert_rows_are(rows, nestmix.fit(SPEC, FRAME[FRAME.year.between(start, end)]))


@pytest.mark.usefixtures("either_route")
def test_lags_reach_back_before_a_window():
    rng = np.random.default_rng(0)
    days = pd.date_range("2020-01-01", periods=8).date
    frame = pd.DataFrame({"id": np.repeat(range(20), 8), "day": np.tile(days, 20), "y": rng.normal(size=160)})
    spec = {"formula": "y ~ L(y)", "panel": {"id": "id", "time": "day"}}
    result = nestmix.fit(spec | {"rolling": {"time": "day", "window": 4, "step": 4}}, frame)
    assert result.fit["n_obs"].to_pylist() == [60, 80] and result.fit["window_end"].to_pylist() == [days[3], days[7]]
    late = nestmix.fit(spec | {"where": "day > '2020-01-04'"}, frame)
    assert result.estimates["estimate"].to_pylist()[3:] == pytest.approx(list(estimates(late).values()))
