"""Residual structures where a search can stop in the wrong place: spaced times, flat edges and high correlations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import nestmix
from nestmix.errors import DataError
from small_samples import ends
from support import errors, estimates, statistics

PROFILE = {"interval": "profile"}


def long_form(table, times):
    people = np.repeat(np.arange(len(table)), len(times))
    return pd.DataFrame({"id": people, "arm": people % 2, "t": np.tile(times, len(table)), "y": table.ravel()})


def serial(seed, times, rho, between=0.0, people=25):
    """(people, times)"""
    lags = np.abs(np.subtract.outer(times, times))
    return np.random.default_rng(seed).normal(size=(people, len(times))) @ np.linalg.cholesky(rho**lags + between).T


def fit(frame, structure, formula="y ~ 1", **keys):
    residuals = {"structure": structure, "time": "t", "group": "id"} | keys.pop("residuals", {})
    return nestmix.fit({"formula": formula, "residuals": residuals, **keys}, frame)


def restricted(table, covariance):
    """The REML log likelihood of complete series with one mean."""
    inverse = np.linalg.inv(covariance)
    residuals = table - inverse.sum(axis=0) @ table.mean(axis=0) / inverse.sum()
    deviance = len(table) * np.linalg.slogdet(covariance)[1] + np.log(len(table) * inverse.sum())
    return -(deviance + (residuals @ inverse * residuals).sum() + (table.size - 1) * np.log(2 * np.pi)) / 2


def highest(table, times, signed, held=None):
    """Of a random intercept and an AR(1), from starts on both sides of zero."""
    lags = np.abs(np.subtract.outer(times, times))

    def lowered(x):
        rho = (np.sign(x[0]) if signed else 1) * abs(np.tanh(x[0])) ** (1 / np.diff(times).min())
        values = {"rho": rho, "var(Residual)": x[1] ** 2, "var(Intercept|id)": x[2] ** 2} | (held or {})
        return -restricted(table, values["var(Residual)"] * values["rho"] ** lags + values["var(Intercept|id)"])

    return -min(optimize.minimize(lowered, [start, 1, 0.7]).fun for start in (-0.4, 0.01, 0.4))


@pytest.mark.parametrize(("rho", "between"), [(-0.5, 0), (-0.3, 1), (0, 1), (0.5, 1)])
def test_weeks_and_days_give_one_autoregression(rho, between):
    frame = long_form(serial(1, np.arange(5), rho, between), np.arange(5))
    formula = "y ~ 1" + " + (1 | id)" * between
    for keys in ({}, PROFILE):
        weeks, days = (fit(frame.assign(t=frame.t * unit), "ar", formula, **keys) for unit in (1, 7))
        assert statistics(days)["log_likelihood"] == pytest.approx(statistics(weeks)["log_likelihood"], abs=1e-8)
        assert days.notes == weeks.notes and estimates(days)["rho"] ** 7 == pytest.approx(estimates(weeks)["rho"])
        assert np.array(ends(days)["rho"]) ** 7 == pytest.approx(ends(weeks)["rho"], rel=1e-5)
        assert ends(days)["var(Residual)"] == pytest.approx(ends(weeks)["var(Residual)"], rel=1e-5)


def test_the_shown_interval_of_rho_is_the_stored_one():
    result = fit(long_form(serial(1, np.arange(5), 0.0), 7 * np.arange(5)), "ar")
    (line,) = (line for line in result.summary().splitlines() if line.strip().startswith("rho"))
    assert ends(result)["rho"][0] < 0 < ends(result)["rho"][1]
    assert [float(end) for end in line.split()[-2:]] == pytest.approx(ends(result)["rho"], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_visits_some_days_off_schedule_reach_the_higher_peak(seed):
    times = np.array([0, 7, 15, 21, 28])
    table = serial(seed, times, -0.8, 1.0)
    result = fit(long_form(table, times), "ar", "y ~ 1 + (1 | id)")
    assert statistics(result)["log_likelihood"] == pytest.approx(highest(table, times, True), abs=1e-6)


def test_a_start_on_the_wrong_side_of_a_flat_zero_is_left_behind():
    times = np.array([0, 7, 15, 22, 29])
    frame = long_form(serial(0, times, -0.9), times)
    misled = fit(frame, "ar", optimizer={"start": {"rho": 0.8}})
    assert (
        estimates(misled)["rho"] == pytest.approx(estimates(fit(frame, "ar"))["rho"]) and estimates(misled)["rho"] < 0
    )


@pytest.mark.parametrize(("structure", "unit"), [("ar", 2), ("ar", 30), ("exponential", 365), ("exponential", 1 / 365)])
def test_where_no_correlation_can_be_negative_zero_is_an_edge(structure, unit):
    table = serial(0, np.arange(5), -0.5)
    result = fit(long_form(table, unit * np.arange(5)), structure)
    assert statistics(result)["boundary"] and any("negative" in note for note in result.notes)
    assert estimates(result)["rho"] == 0 and errors(result)["rho"] is None
    assert statistics(result)["log_likelihood"] == pytest.approx(restricted(table, table.var(ddof=1) * np.eye(5)))
    predicted = result.predict(stat=["standardized", "normalized"])
    assert predicted["normalized"].to_pylist() == pytest.approx(predicted["standardized"].to_pylist())


def test_a_higher_order_on_spaced_times_has_a_note():
    frame = long_form(serial(0, np.arange(6), 0.5), 3 * np.arange(6))
    assert any("no two rows are closer than 3" in note for note in fit(frame, "ar", residuals={"order": 2}).notes)


@pytest.mark.parametrize(
    ("structure", "times"), [("exponential", [0, 1, 2, 4]), ("ar", [0, 2, 4, 8]), ("ar", [0, 6, 13, 21])]
)
def test_profiles_leave_the_edge_at_which_rho_is_estimated(structure, times):
    table = serial(3, times, 0.1 ** (1 / times[1]), 1.0)
    result = fit(long_form(table, times), structure, "y ~ 1 + (1 | id)", **PROFILE)
    assert estimates(result)["rho"] == 0
    for name in ("var(Intercept|id)", "var(Residual)", "rho"):
        for end in filter(lambda end: end != 0, ends(result)[name]):
            fall = statistics(result)["log_likelihood"] - highest(table, times, times[2] % 2, {name: end})
            assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3), name


@pytest.mark.parametrize("rho", [0.7, 0.1, -0.2])
def test_exponential_profiles_do_not_depend_on_the_unit_of_time(rho):
    frame = long_form(serial(0, np.arange(4), rho), np.arange(4))
    plain = fit(frame, "exponential", **PROFILE)
    for unit in (1 / 104, 1000):
        other = fit(frame.assign(t=frame.t * unit), "exponential", **PROFILE)
        assert other.notes == plain.notes
        assert np.array(ends(other)["rho"]) ** unit == pytest.approx(ends(plain)["rho"], rel=1e-6)
        assert ends(other)["var(Residual)"] == pytest.approx(ends(plain)["var(Residual)"], rel=1e-6)


WEEKS = np.array([0, 2, 4, 12, 24, 52, 104])


def growth(spread, people=60):
    rng = np.random.default_rng(0)
    return (
        3 * rng.normal(size=(people, 1)) + spread * rng.normal(size=(people, 1)) * WEEKS + rng.normal(size=(people, 7))
    )


@pytest.mark.parametrize("spread", [0.1, 10, 100])
def test_complete_series_give_the_pooled_covariance_however_they_fan_out(spread):
    table = growth(spread)
    result = fit(long_form(table, WEEKS), "unstructured", "y ~ arm * C(t)", df="satterthwaite")
    pooled = (np.cov(table[::2].T) + np.cov(table[1::2].T)) / 2
    assert result.converged and not statistics(result)["boundary"] and statistics(result)["iterations"] <= 5
    assert estimates(result)["cov(Residual@52,Residual@104)"] == pytest.approx(pooled[-1, -2], rel=1e-5)
    assert errors(result)["var(Residual@104)"] == pytest.approx(pooled[-1, -1] * np.sqrt(2 / 58), rel=1e-4)
    assert errors(result)["arm"] == pytest.approx(np.sqrt(pooled[0, 0] / 15), rel=1e-5)
    assert estimates(result, "df")["arm"] == pytest.approx(58, rel=1e-4)


@pytest.mark.parametrize(("spread", "most"), [(0.02, 5), (10, 20)])
def test_dropout_gives_the_regressions_on_earlier_visits(spread, most):
    """Under ML the likelihood of monotone series is the product of those regressions'."""
    table, last = growth(spread), np.minimum(np.arange(60) // 4 + 1, 6)
    frame = long_form(table, WEEKS)
    result = fit(frame[frame.t <= WEEKS[last[frame.id]]], "unstructured", "y ~ arm * C(t)", method="ml")
    expected = 0.0
    for visit in range(7):
        present = last >= visit
        x = np.column_stack([np.ones(60), np.arange(60) % 2, table[:, :visit]])[present]
        squares = np.linalg.lstsq(x, table[present, visit])[1][0]
        expected -= len(x) * (1 + np.log(2 * np.pi * squares / len(x))) / 2
    assert statistics(result)["log_likelihood"] == pytest.approx(expected, abs=1e-5)
    assert result.converged and not statistics(result)["boundary"] and statistics(result)["iterations"] <= most


def test_a_small_variance_that_the_data_determine_is_no_boundary():
    table = serial(0, np.arange(3), 0.0) * [1, 1e-4, 1]
    result = fit(long_form(table, np.arange(3)), "banded", "y ~ C(t)", residuals={"order": 0})
    assert estimates(result)["var(Residual@1)"] == pytest.approx(table[:, 1].var(ddof=1), rel=1e-5)
    assert not statistics(result)["boundary"]


@pytest.mark.parametrize(
    ("formula", "residuals", "reason"),
    [
        ("change ~ arm * C(t)", {}, "'change' is 0 in every row where 't' is 0, so"),
        ("change ~ C(t)", {"by": "arm"}, "'change' is 0 in every row where 't' is 0, so"),
        ("change ~ baseline + arm * C(t)", {}, "'change' is 0 in every row where 't' is 0, so"),
        ("y ~ baseline + C(t)", {}, "fits 'y' exactly where 't' is 0, so"),
        ("treated ~ arm", {"structure": "ar", "by": "arm"}, "'treated' is 0 in every row where 'arm' is 0, so"),
    ],
)
def test_rows_that_are_fitted_exactly_are_named(formula, residuals, reason):
    table = serial(0, np.arange(3), 0.5)
    frame = long_form(table, np.arange(3)).assign(baseline=np.repeat(table[:, 0], 3))
    frame = frame.assign(change=frame.y - frame.baseline, treated=frame.y * frame.arm)
    with pytest.raises(DataError, match=reason):
        fit(frame, "unstructured", formula, residuals=residuals)


BIOEQUIVALENCE = {"formula": "y ~ treatment + (0 + treatment | id)", "residuals": {"by": "treatment"}}


def partial_replicate(seed):
    """Each subject has the reference twice, and then the test once."""
    table = serial(seed, np.arange(3), 0.0, 1.0, 24) + np.random.default_rng(9).normal(size=(24, 1)) * [0, 0, 1]
    return table, long_form(table, np.arange(3)).assign(treatment=["R", "R", "T"] * 24)


@pytest.mark.parametrize("df", ["satterthwaite", "kenward-roger"])
@pytest.mark.parametrize("seed", range(3))
def test_a_partial_replicate_design_gives_the_paired_t_test(seed, df):
    table, frame = partial_replicate(seed)
    result = nestmix.fit(BIOEQUIVALENCE | {"df": df}, frame)
    assert errors(result)["treatment[T.T]"] == pytest.approx(stats.sem(table @ [-0.5, -0.5, 1]), rel=1e-5)
    assert estimates(result, "df")["treatment[T.T]"] == pytest.approx(23, rel=1e-4)
    lacking = [name for name, error in errors(result).items() if error is None]
    assert lacking == ["var(treatment[T]|id)", "var(Residual)[T]"]
    assert any(note.startswith("Not identified") for note in result.notes)


def test_its_replicates_do_not_fail_for_what_the_whole_sample_lacks():
    table, frame = partial_replicate(0)
    result = nestmix.fit(BIOEQUIVALENCE | {"replicates": {"method": "jackknife"}}, frame)
    assert errors(result)["treatment[T.T]"] == pytest.approx(stats.sem(table @ [-0.5, -0.5, 1]), rel=1e-5)


def test_a_random_slope_keeps_its_covariance_beside_an_exchangeable_structure():
    frame = long_form(growth(0.05), WEEKS)
    plain = nestmix.fit({"formula": "y ~ t + (1 + t | id)"}, frame)
    result = nestmix.fit({"formula": "y ~ t + (1 + t | id)", "residuals": {"structure": "exchangeable"}}, frame)
    assert statistics(result)["log_likelihood"] == pytest.approx(statistics(plain)["log_likelihood"], abs=1e-6)
    assert errors(result)["t"] == pytest.approx(errors(plain)["t"], rel=1e-5)
    assert errors(result)["var(Intercept|id)"] is None
