import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestmix
from support import dataset


def ml(formula, data, **options):
    return nestmix.fit({"formula": formula, "method": "ml"} | options, data)


def test_fixed_effects_are_tested_as_lme4_does(cake):
    # anova(lmer(angle ~ heat + (1 | batch), d, REML = FALSE), update(., . ~ . + recipe))
    small, large = ml("angle ~ heat + (1 | batch)", cake), ml("angle ~ heat + recipe + (1 | batch)", cake)
    found = small.compare(large)
    assert_allclose([found["aic"], found["bic"]], [[1464.556, 1468.158], [1481.768, 1492.255]], atol=1e-3)
    for test in (found.to_pylist()[1], large.compare(small).to_pylist()[1]):
        assert_allclose([test["lr_chi2"], test["lr_df"], test["lr_p"]], [0.398035, 2, 0.8195356], rtol=1e-5)


def test_a_variance_at_zero_gets_the_mixture():
    # anova(lmer(Reaction ~ Days + (1 | Subject), sleepstudy), … (Days | Subject), refit = FALSE)
    data = dataset("lme4", "sleepstudy")
    intercept, independent, full = (
        nestmix.fit({"formula": f"Reaction ~ Days + ({terms} Subject)"}, data) for terms in ("1 |", "Days ||", "Days |")
    )
    test = intercept.compare(full).to_pylist()[1]
    assert test["lr_chi2"] == pytest.approx(42.83681, rel=1e-6)
    assert_allclose(test["lr_p"], stats.chi2.sf(42.83681, [1, 2]).mean(), rtol=1e-4)
    assert intercept.compare(independent, full)["lr_distribution"].to_pylist() == [None, "chibar2(0,1)", "chi2(1)"]


def test_poisson_lies_on_the_boundary_of_the_negative_binomial(frame):
    fits = [ml("count ~ x + (1 | a)", frame, family=family) for family in ("poisson", "nbinomial")]
    assert fits[0].compare(fits[1])["lr_distribution"][1].as_py() == "chibar2(0,1)"


def test_nesting_that_the_terms_do_not_show_must_be_asserted(cake):
    line, steps = ml("angle ~ temp + (1 | batch)", cake), ml("angle ~ C(temp) + (1 | batch)", cake)
    assert line.compare(steps)["lr_df"][1].as_py() is None
    assert line.compare(steps, assume_nested=True)["lr_df"][1].as_py() == 4


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"formula": "y ~ x + z + (1 | a)"}, "different fixed parts"),
        ({}, {"derive": {"x": "2 * x"}}, "different fixed parts"),
        ({}, {"method": "ml"}, "REML and the other is not"),
        ({}, {"where": "z > 0"}, "different samples"),
        ({"where": "row > 0"}, {"where": "row != 1"}, "different samples"),
        ({}, {"formula": "positive ~ x + (1 | a)"}, "responses differ"),
        ({}, {"weights": {"columns": {"observation": "n"}}}, "pseudo-likelihood"),
    ],
)
def test_likelihoods_that_are_not_comparable_are_refused(frame, first, second, message):
    fits = [nestmix.fit({"formula": "y ~ x + (1 | a)"} | own, frame.assign(row=frame.index)) for own in (first, second)]
    with pytest.raises(nestmix.SpecError, match=message):
        fits[0].compare(fits[1])


VISITS = {"time": "t", "group": "a"}
PRECISION = {"weights": {"kind": "precision", "columns": {"observation": "w"}}}
COUNTS = {"family": "poisson", "formula": "count ~ 1"}


@pytest.fixture(scope="module")
def panel(frame):
    rows = frame.head(120).assign(a=lambda rows: rows.index // 4, t=lambda rows: rows.index % 4, w=lambda rows: rows.n)
    return rows.assign(y=rows.y + rows.a % 3, visit=rows.t.map(dict(enumerate("pqrs"))))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (PRECISION, PRECISION | {"formula": "y ~ 1", "residuals": VISITS | {"structure": "unstructured"}}),
        ({"derive": {"a": "a // 3"}}, {"formula": "y ~ x + (1 | a)"}),
        (
            {"formula": "y ~ 1", "residuals": VISITS | {"structure": "ar"}, "derive": {"t": "(3 * t) % 5"}},
            {"formula": "y ~ x", "residuals": VISITS | {"structure": "ar"}},
        ),
        (COUNTS | {"offset": "w"}, COUNTS | {"formula": "count ~ x", "exposure": "w"}),
    ],
)
def test_models_that_only_look_nested_get_no_test(panel, first, second, caplog):
    fits = [nestmix.fit({"formula": "y ~ 1 + (1 | a)", "method": "ml"} | keys, panel) for keys in (first, second)]
    assert fits[0].compare(fits[1])["lr_p"][1].as_py() is None
    assert "neither is plainly a special case" in caplog.text


def test_an_intercept_is_nested_in_an_unweighted_structure(panel):
    large = ml("y ~ 1", panel, residuals=VISITS | {"structure": "unstructured"})
    assert ml("y ~ 1 + (1 | a)", panel).compare(large)["lr_df"][1].as_py() == 8


def test_groups_and_bands_of_one_name_must_be_the_same(panel):
    regrouped = panel.assign(g=(panel.a // 2).astype(str) + "g"), panel.assign(g=(panel.a // 3).astype(str) + "g")
    assert ml("y ~ (1 | g)", regrouped[0]).compare(ml("y ~ x + (1 | g)", regrouped[1]))["lr_p"][1].as_py() is None
    residuals = {"structure": "banded", "order": 1, "time": "visit", "group": "a"}
    small, large = (
        ml(formula, panel.assign(visit=pd.Categorical(panel.visit, list(order), ordered=True)), residuals=residuals)
        for formula, order in (("y ~ 1", "qspr"), ("y ~ x", "pqrs"))
    )
    assert small.compare(large)["lr_p"][1].as_py() is None


@pytest.mark.parametrize("keys", [PRECISION, {"formula": "binary ~ 1", "family": "binomial", "trials": "w"}])
def test_weights_or_trials_that_are_derived_differently_are_refused(panel, keys):
    fits = [nestmix.fit({"formula": "y ~ 1", "derive": {"w": text}} | keys, panel) for text in ("n", "n + t")]
    with pytest.raises(nestmix.SpecError, match="cannot be compared"):
        fits[0].compare(fits[1])
