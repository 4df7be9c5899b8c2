"""Tests under plausible values, against Rubin's rules applied by hand to separate fits."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import nestmix
from support import estimates, statistics

VALUES = ["v1", "v2", "v3"]
POOLED = {"plausible_values": {"v": VALUES}}
SMALL_SAMPLES = [{"df": "kenward-roger"}, {"df": "satterthwaite"}, {"vce": {"type": "cr2"}}]


@pytest.fixture(scope="module")
def sites():
    """The arms are compared within six sites, so their means have few degrees of freedom and their contrasts many."""
    rng, site = np.random.default_rng(2), np.repeat(np.arange(6), 20)
    y = 2 * rng.normal(size=6)[site] + rng.normal(size=120)
    columns = {"site": site, "arm": rng.choice(list("ABC"), 120), "y": y, "x": rng.normal(size=120)}
    return pd.DataFrame(columns | {name: y + rng.normal(0, 0.5, 120) for name in VALUES})


def separate(formula, data, **keys):
    return [nestmix.fit(formula, data.assign(v=data[name]), **keys) for name in VALUES]


def barnard_rubin(tables):
    values, errors, df = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error", "df"))
    between = 4 / 3 * values.var(axis=0, ddof=1)
    total, complete = (errors**2).mean(axis=0) + between, df.mean(axis=0)
    observed = (complete + 1) / (complete + 3) * complete * (1 - between / total)
    return np.sqrt(total), 1 / ((between / total) ** 2 / 2 + 1 / observed)


@pytest.mark.parametrize("keys", SMALL_SAMPLES)
def test_a_pooled_contrast_has_its_own_degrees_of_freedom_under_any_coding(sites, keys, tmp_path):
    fits = separate("v ~ arm + (1 | site)", sites, **keys)
    expected = barnard_rubin([fit.contrast("arm", pairwise=True) for fit in fits])
    joint = []
    for number, fixed in enumerate(("arm", "0 + arm", "C(arm, contr.sum)")):
        nestmix.fit(f"v ~ {fixed} + (1 | site)", sites, **keys, **POOLED).save(tmp_path / str(number))
        result = nestmix.load(tmp_path / str(number))
        for table in (
            result.contrast("arm", pairwise=True),
            result.margins("arm", data=sites, contrast="pairwise")[:3],
        ):
            assert_allclose([table["std_error"], table["df"]], expected, rtol=1e-4)
        joint.append(result.contrast("arm").select(["f_statistic", "df", "p_value"]).to_pylist()[0])
    assert joint[1] == pytest.approx(joint[0], rel=1e-4) == joint[2]


def test_a_result_without_each_values_fit_says_that_its_degrees_of_freedom_are_rough(sites, caplog, tmp_path):
    result = nestmix.fit("v ~ arm + (1 | site)", sites, df="kenward-roger", **POOLED)
    result.save(folder := tmp_path / "older")
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["files"].remove("pooled.parquet")
    del manifest["fits"][0]["rows"]["pooled"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    older = nestmix.load(folder)
    assert older.test("arm[T.B]")["df"][0].as_py() == pytest.approx(estimates(result, "df")["arm[T.B]"])
    assert "Fit the model again" in caplog.text


@pytest.mark.parametrize(("formula", "names"), [("v ~ x", ["x"]), ("y ~ v + I(v^2) + x", ["v", "I(v ** 2)", "x"])])
def test_the_joint_test_is_li_raghunathan_and_rubins(sites, formula, names):
    fits, count = separate(formula, sites), len(names)
    values = np.array([fit.params.to_numpy()[1:-1] for fit in fits])
    within = np.mean([fit.cov_params().to_numpy()[1:-1, 1:-1] for fit in fits], axis=0)
    increase = 4 / 3 * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(values.T)))) / count
    f = values.mean(axis=0) @ np.linalg.solve(within, values.mean(axis=0)) / (count * (1 + increase))
    df = 2 * count * (1 + 1 / increase) ** 2
    result, expected = nestmix.fit(formula, sites, **POOLED), pytest.approx([f, df, stats.f.sf(f, count, df)], rel=1e-6)
    assert [statistics(result)[key] for key in ("wald_f", "wald_f_df", "wald_p")] == expected
    row = result.test(*names).to_pylist()[-1]
    assert [row["chi2"] / count, row["df"], row["p_value"]] == expected


@pytest.fixture(scope="module")
def counts():
    """The last value has fewer zeros than a Poisson, and less spread than a binomial."""
    rng = np.random.default_rng(3)
    columns = {name: rng.poisson(2, 200) * rng.binomial(1, 0.8, 200) for name in VALUES[:2]}
    return pd.DataFrame(columns | {"v3": rng.binomial(4, 0.5, 200), "x": rng.normal(size=200), "n": 12})


@pytest.mark.parametrize(
    ("keys", "name", "asked"),
    [
        ({"family": "poisson", "zero_inflation": "1"}, "zi:Intercept", ["inflation", "mu", "pearson"]),
        ({"family": "betabinomial", "trials": "n"}, "phi", ["mu", "pearson"]),
    ],
)
def test_a_stand_in_for_infinity_is_not_averaged(counts, keys, name, asked):
    fits, result = separate("v ~ x", counts, **keys), nestmix.fit("v ~ x", counts, **keys, **POOLED)
    assert [statistics(fit)["boundary"] for fit in fits] == [False, False, True]
    assert estimates(result)[name] is None and any(f"no pooled estimate of {name}" in note for note in result.notes)
    expected = np.mean([fit.predict(stat=asked).to_pandas()[asked] for fit in fits], axis=0)
    assert_allclose(result.predict(stat=asked).to_pandas()[asked], expected, atol=1e-5)
    assert result.test("x")["p_value"][0].as_py() == pytest.approx(statistics(result)["wald_p"])
    assert result.margins()["std_error"][0].as_py() > 0


def test_a_percentile_interval_does_not_end_on_a_stand_in():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"v": np.append(rng.poisson(1.5, 94), [0] * 6)})
    replicates = {"method": "bootstrap", "count": 40, "seed": 1, "interval": "percentile"}
    result = nestmix.fit("v ~ 1", data, family="poisson", zero_inflation="1", replicates=replicates)
    draws = result.replicates.to_pandas().query("name == 'zi:Intercept'").estimate
    assert (special.expit(draws) < 1e-4).sum() == 2
    assert estimates(result, "conf_low")["zi:Intercept"] is None
    assert estimates(result, "conf_high")["zi:Intercept"] == pytest.approx(draws.quantile(0.975))
    assert "[., " in str(nestmix.table(result, ci=True))
