"""Linear fits: published figures, optimizers, starts and boundaries."""

import numpy as np
import pandas as pd
import pytest

import nestmix
from support import assert_same_fit, dataset, errors, estimates, nested_frame, statistics

SLEEP = dataset("lme4", "sleepstudy")
SLOPES = {"formula": "Reaction ~ Days + (1 + Days | Subject)"}
PRODUC = "log(gsp) ~ log(pc) + log(emp) + log(hwy) + log(water) + log(util) + unemp"


def test_sleepstudy_gives_lme4s_figures():
    result = nestmix.fit(SLOPES | {"df": "satterthwaite"}, SLEEP)
    np.testing.assert_allclose(
        list(estimates(result).values()), [251.4051, 10.46729, 612.09, 35.072, 9.604, 654.94], rtol=1e-4
    )
    np.testing.assert_allclose(list(errors(result).values())[:2], [6.8246, 1.5458], rtol=1e-4)
    assert -2 * statistics(result)["log_likelihood"] == pytest.approx(1743.628, abs=1e-3)
    # The design is balanced, so the degrees of freedom are those of the 18 subjects.
    np.testing.assert_allclose(list(estimates(result, "df").values())[:2], 17, rtol=1e-6)


def test_productivity_gives_statas_figures():
    random = [
        {"group": "region", "terms": "log(hwy) + unemp", "covariance": "identity"},
        {"group": "region"},
        {"group": "state"},
    ]
    result = nestmix.fit({"formula": PRODUC, "random": random}, dataset("plm", "Produc"))
    assert statistics(result)["log_likelihood"] == pytest.approx(1423.3455, abs=1e-3)
    assert statistics(result)["lr_df"] == 3
    assert estimates(result)["var(log(hwy)+unemp|region)"] ** 0.5 == pytest.approx(0.0052896, rel=1e-4)


def test_the_two_spellings_are_one_model():
    frame = nested_frame().assign(inner=lambda own: own.groupby("a").b.rank(method="dense"))
    listed = {"formula": "y ~ x", "random": [{"group": "a", "terms": "x"}, {"group": "inner"}]}
    in_formula = nestmix.fit({"formula": "y ~ x + (1 + x || a) + (1 | b)"}, frame)
    np.testing.assert_allclose(
        list(estimates(nestmix.fit(listed, frame)).values()), list(estimates(in_formula).values())
    )


@pytest.mark.parametrize(
    "optimizer",
    [
        {"technique": "bfgs"},
        {"technique": "em"},
        {"em_iterations": 5},
        {"start": {"var(Days|Subject)": 0, "cov(Intercept,Days|Subject)": 0, "Days": 3}},
        {"start": {"var(Intercept|Subject)": 1e7, "var(Residual)": 1}},
        {"start_grid": [10, 1000]},
    ],
)
def test_every_route_reaches_the_same_optimum(optimizer):
    assert_same_fit(nestmix.fit(SLOPES, SLEEP), nestmix.fit(SLOPES | {"optimizer": optimizer}, SLEEP), within=1e-4)


def test_em_never_lowers_the_likelihood():
    log = nestmix.fit(SLOPES | {"optimizer": {"technique": "em"}}, SLEEP).iterations.to_pandas()
    assert set(log.technique) == {"em"} and len(log) > 10
    assert (np.diff(log.log_likelihood) > -1e-9).all()


def test_an_earlier_result_is_a_start(tmp_path):
    first = nestmix.fit(SLOPES, SLEEP, out=tmp_path / "first")
    again = nestmix.fit(SLOPES | {"optimizer": {"start": str(tmp_path / "first")}}, SLEEP)
    assert statistics(again)["iterations"] == 0 < statistics(first)["iterations"]
    assert_same_fit(first, again)


def test_the_iteration_limit_is_reported():
    result = nestmix.fit(SLOPES | {"optimizer": {"iterations": 1}}, SLEEP)
    assert not result.converged and "limit of 1 iterations" in statistics(result)["notes"]


@pytest.mark.parametrize("technique", ["newton", "bfgs", "em"])
def test_a_variance_at_zero_is_converged_exact_and_named(technique):
    dyestuff = dataset("lme4", "Dyestuff2")
    result = nestmix.fit({"formula": "Yield ~ 1 + (1 | Batch)", "optimizer": {"technique": technique}}, dyestuff)
    fit = statistics(result)
    assert fit["converged"] and fit["boundary"] and "var(Intercept|Batch) is zero" in fit["notes"]
    assert (fit["lr_chi2"], fit["lr_p"]) == (0, 1)
    assert (estimates(result)["var(Intercept|Batch)"], errors(result)["var(Intercept|Batch)"]) == (0, None)
    assert errors(result)["Intercept"] == pytest.approx(dyestuff.Yield.sem())
    assert errors(result)["var(Residual)"] == pytest.approx(dyestuff.Yield.var() * (2 / 29) ** 0.5)


@pytest.mark.parametrize("technique", ["newton", "bfgs", "em"])
def test_a_correlation_of_one_is_a_boundary(technique):
    spec = {"formula": "y ~ x + (1 + x | a) + (1 | b)", "method": "ml", "optimizer": {"technique": technique}}
    result = nestmix.fit(spec, nested_frame(3, (25, 3), 3))
    values = estimates(result)
    assert result.converged and statistics(result)["boundary"] and "perfectly correlated" in statistics(result)["notes"]
    assert values["cov(Intercept,x|a)"] ** 2 == pytest.approx(
        values["var(Intercept|a)"] * values["var(x|a)"], rel=1e-12
    )


@pytest.mark.parametrize("ratio", [1e-2, 1.0, 1e4, 1e10])
def test_a_balanced_layout_gives_the_anova_estimates_at_any_variance_ratio(ratio):
    rng = np.random.default_rng(1)
    y = np.sqrt(ratio) * rng.normal(size=(40, 1)) + rng.normal(size=(40, 200))
    result = nestmix.fit(
        {"formula": "y ~ 1 + (1 | g)"}, pd.DataFrame({"g": np.repeat(np.arange(40), 200), "y": y.ravel()})
    )
    within = y.var(axis=1, ddof=1).mean()
    expected = [y.mean(), y.mean(axis=1).var(ddof=1) - within / 200, within]
    np.testing.assert_allclose(list(estimates(result).values()), expected, rtol=1e-8)


def test_the_lr_test_is_chibar2_for_one_variance():
    from scipy.stats import chi2

    frame = nested_frame(1)
    mixed, plain = (
        nestmix.fit({"formula": f"z ~ x {more}", "derive": {"z": "z + eta / 4"}}, frame) for more in ("+ (1 | a)", "")
    )
    statistic = 2 * (statistics(mixed)["log_likelihood"] - statistics(plain)["log_likelihood"])
    assert statistics(mixed)["lr_chi2"] == pytest.approx(statistic)
    assert statistics(mixed)["lr_p"] == pytest.approx(chi2.sf(statistic, 1) / 2)


def test_errors_of_the_variances_can_be_skipped():
    result = nestmix.fit(SLOPES | {"vce": {"variance_errors": False}}, SLEEP)
    assert [error is None for error in errors(result).values()] == [False] * 2 + [True] * 4


@pytest.mark.parametrize("family", [{"formula": "y"}, {"formula": "binary", "family": "bernoulli"}])
def test_constraints_equal_substitution(family):
    frame, response = nested_frame(), family["formula"]
    held = nestmix.fit(
        family | {"formula": f"{response} ~ x + z + n + (1 | a)", "constraints": ["2 * x = z - 1", "n = 0.05"]}, frame
    )
    derive = {"both": "x + 2 * z", "known": "z + 0.05 * n"}
    substituted = nestmix.fit(
        family | {"formula": f"{response} ~ both + (1 | a)", "derive": derive, "offset": "known"}, frame
    )
    assert estimates(held)["x"] == pytest.approx(estimates(substituted)["both"])
    assert errors(held)["z"] == pytest.approx(2 * errors(substituted)["both"], rel=1e-5)
    assert (estimates(held)["n"], errors(held)["n"]) == (0.05, None)
    assert statistics(held)["n_parameters"] == statistics(substituted)["n_parameters"]


@pytest.mark.parametrize(
    ("constraints", "reason"),
    [(["x = 1", "x = 2"], "contradicts"), (["x * z = 1"], "not linear"), (["zz = 1"], "Did you mean 'z'")],
)
def test_bad_constraints_are_refused(constraints, reason):
    with pytest.raises(nestmix.SpecError, match=reason):
        nestmix.fit({"formula": "y ~ x + z + (1 | a)", "constraints": constraints}, nested_frame())


@pytest.mark.parametrize("family", [{"formula": "y ~ x"}, {"formula": "binary ~ x", "family": "bernoulli"}])
@pytest.mark.parametrize(
    ("restricted", "named"),
    [
        ({"fixed": [[None], [0, None]]}, "independent"),
        ({"pattern": [[1], [None, 1]]}, "exchangeable"),
        ({"pattern": [[1], [2, 3]]}, "unstructured"),
    ],
)
def test_restricted_covariances_contain_the_named_ones(family, restricted, named):
    frame = nested_frame(6, (30, 3), slope=1)
    integration = {"integration": {"points": 25}} if "family" in family else {}
    first, second = (
        nestmix.fit(family | integration | {"random": [{"group": "a", "terms": "x", "covariance": own}]}, frame)
        for own in (restricted, named)
    )
    assert statistics(first)["log_likelihood"] == pytest.approx(statistics(second)["log_likelihood"], abs=1e-6)
    count = len(estimates(second)) if named != "independent" else 4
    np.testing.assert_allclose(list(errors(first).values())[:count], list(errors(second).values())[:count], rtol=1e-4)


@pytest.mark.parametrize(("slope", "used"), [(0.8, True), (0.0, False)])
def test_a_start_from_one_shard_reaches_the_same_optimum(slope, used, monkeypatch):
    frame, spec = nested_frame(2, (3_000,), 8, slope), {"formula": "y ~ x + z + (1 + x | a)"}
    plain = nestmix.fit(spec, frame, shards=8)
    monkeypatch.setattr("nestmix.estimation.starts.starting_values._PILOT_GROUPS", 100)
    piloted = nestmix.fit(spec, frame, shards=8)
    assert_same_fit(plain, piloted)
    assert (piloted.iterations != plain.iterations) == used
