"""The joint row of `margins --contrast` where the model ties the margins together."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nestmix

MONTHS = {"month": [0, 3, 6, 9, 12]}


@pytest.fixture(scope="module")
def trial():
    """Nothing has an effect."""
    rng, patient = np.random.default_rng(7), np.repeat(np.arange(60), 5)
    eta = rng.normal(0.2, 0.6, 60)[patient]
    columns = {"id": patient, "month": np.tile(MONTHS["month"], 60), "x": rng.normal(size=300)}
    columns |= {"arm": np.array(list("abc"))[patient % 3], "region": np.array(["north", "south"])[patient // 3 % 2]}
    columns |= {"count": rng.poisson(np.exp(eta)), "ill": rng.binomial(1, special.expit(eta)), "y": rng.normal(eta)}
    columns |= {"grade": np.digitize(eta + rng.logistic(size=300), [-0.7, 0.8])}
    columns |= {"visits": rng.poisson(np.exp(eta + 1)) * rng.binomial(1, 0.7, 300)}
    return pd.DataFrame(columns)


def joint_rows(result, *factors, **options):
    table = result.margins(*factors, contrast="reference", **options).to_pandas()
    assert table.std_error[table.contrast != "joint"].notna().all()
    return table[table.contrast == "joint"]


def assert_wald(rows, result, names):
    values, covariance = result.params[names].to_numpy(), result.cov_params().loc[names, names].to_numpy()
    chi2 = values @ np.linalg.solve(covariance, values)
    for row in rows[["chi2", "chi2_df", "p_value"]].to_numpy():
        assert row == pytest.approx([chi2, len(names), stats.chi2.sf(chi2, len(names))], rel=1e-6)
    assert len(rows)


@pytest.mark.parametrize(("response", "family"), [("count", "poisson"), ("ill", "bernoulli"), ("grade", "ordinal")])
def test_tied_margins_are_equal_when_their_coefficients_are_zero(trial, response, family, caplog):
    result = nestmix.fit(f"{response} ~ month + arm + region + (1 | id)", trial, family=family)
    for options in ({"at": {"month": [0, 6, 12]}}, {"at": MONTHS, "fixed_only": True}, {"over": "month"}):
        assert_wald(joint_rows(result, **options), result, ["month"])
    assert_wald(joint_rows(result, at=MONTHS, over="region", means=True), result, ["month"])
    assert_wald(joint_rows(result, "arm", "region"), result, ["arm[T.b]", "arm[T.c]", "region[T.south]"])
    assert "on the scale of the linear predictor" in caplog.text


def test_a_covariate_that_barely_differs_between_groups_does_not_free_them(trial):
    data = trial[trial.month % 6 == 0].assign(x=lambda rows: rows.id % 7 + 1e-3 * rows.x)
    result = nestmix.fit("count ~ month + x + (1 | id)", data, family="poisson")
    assert_wald(joint_rows(result, over="month"), result, ["month", "x"])


def test_a_constraint_leaves_no_curvature_to_be_tested(trial, caplog):
    keys = {"family": "poisson", "constraints": ["arm[T.c] = 2 * arm[T.b]"]}
    result = nestmix.fit("count ~ arm + (1 | id)", trial, **keys)
    assert joint_rows(result, "arm").p_value.isna().all()
    assert "A constraint or a boundary fixes one" in caplog.text


def test_a_zero_inflation_must_be_equal_too(trial):
    result = nestmix.fit("visits ~ month + (1 | id)", trial, family="poisson", zero_inflation="month")
    assert_wald(joint_rows(result, at=MONTHS), result, ["month", "zi:month"])


def test_tied_effects_keep_their_differences_and_get_no_joint_test(trial, caplog):
    result = nestmix.fit("ill ~ x + month + arm + (1 | id)", trial, family="bernoulli")
    assert joint_rows(result, "arm", dydx="x").chi2_df.tolist() == [2]
    assert joint_rows(result, at=MONTHS, dydx="x").p_value.isna().all()
    assert "does not let these effects differ freely" in caplog.text


def test_an_offset_that_keeps_margins_apart_does_not_take_the_table_with_it(trial, caplog):
    result = nestmix.fit("y ~ month + (1 | id)", trial, offset="x")
    assert joint_rows(result, over="month").p_value.isna().all()
    assert "the offset or the exposure" in caplog.text


def test_slopes_that_the_model_holds_equal_are_not_tested_on_their_rounding(trial):
    people = trial.assign(age=np.random.default_rng(1).normal(50, 10, len(trial)))
    result = nestmix.fit("y ~ age * x + (1 | id)", people)
    equal = result.margins(dydx="age", at={"age": [30, 50, 70]}, contrast="reference").to_pandas()
    assert list(equal.estimate[:2]) == pytest.approx([0, 0], abs=1e-9)
    assert equal.p_value.isna().all()
    close = result.margins(dydx="age", at={"x": [0, 0.001, 0.002]}, contrast="reference").to_pandas()
    assert list(close.p_value) == pytest.approx([result.pvalues["age:x"]] * 3, rel=1e-4)
