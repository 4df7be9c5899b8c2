"""Generalized fits: published figures, responses, starts and hard data."""

import numpy as np
import pandas as pd
import pytest

import dense
import nestmix
from support import assert_same_fit, dataset, errors, estimates, nested_frame, statistics

FRAME = nested_frame(0, (30, 3), 4, slope=0)
LOGIT = {"formula": "binary ~ x + z + (1 | a)", "family": "bernoulli"}


def test_cbpp_gives_lme4s_figures():
    spec = {"formula": "incidence ~ C(period) + (1 | herd)", "family": "binomial", "trials": "size"}
    result = nestmix.fit(spec | {"integration": {"points": 9}}, dataset("lme4", "cbpp"))
    # glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, nAGQ = 9)
    np.testing.assert_allclose(
        list(estimates(result).values()), [-1.3992, -0.9914, -1.1278, -1.5795, 0.4193], atol=1e-4
    )
    np.testing.assert_allclose(list(errors(result).values())[:4], [0.2335, 0.3068, 0.3268, 0.4276], atol=1e-4)


@pytest.mark.parametrize(("column", "coding"), [("text", "no = 0 and yes = 1"), ("flag", "False = 0 and True = 1")])
def test_text_and_booleans_are_binary_responses(column, coding):
    frame = FRAME.assign(text=np.where(FRAME.binary, "yes", "no"), flag=FRAME.binary == 1)
    result = nestmix.fit(LOGIT | {"formula": f"{column} ~ x + z + (1 | a)"}, frame)
    assert_same_fit(nestmix.fit(LOGIT, FRAME), result)
    assert coding in statistics(result)["notes"]


def test_ordered_categories_keep_their_order():
    order = ["none", "mild", "bad", "awful"]
    spec = {"formula": "rank ~ x + (1 | a)", "family": "ordinal"}
    ordered = nestmix.fit(spec, FRAME.assign(rank=pd.Categorical.from_codes(FRAME["rank"], order, ordered=True)))
    assert_same_fit(nestmix.fit(spec, FRAME), ordered)
    assert "none < mild < bad < awful" in statistics(ordered)["notes"]
    with pytest.raises(nestmix.DataError, match="no order"):
        nestmix.fit(spec, FRAME.assign(rank=np.array(order)[FRAME["rank"]]))


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (
            {"formula": "rank ~ x", "family": "bernoulli"},
            rf"'rank' must be .* {(FRAME['rank'] > 1).sum()} row\(s\).* such as 2",
        ),
        ({"formula": "y ~ x", "family": "poisson"}, "'y' must be a whole number"),
        ({"formula": "count ~ x", "family": "gamma"}, "'count' must be a positive number.*such as 0"),
        ({"formula": "count ~ x", "family": "binomial", "trials": 2}, "number of trials"),
        ({"formula": "count ~ x", "family": "poisson", "exposure": "z"}, "exposure 'z' must be positive"),
    ],
)
def test_values_outside_the_range_are_refused(spec, message):
    with pytest.raises(nestmix.DataError, match=message):
        nestmix.fit(spec, FRAME)


@pytest.mark.parametrize(
    "optimizer",
    [
        *({"start_method": method} for method in ("zero", "constantonly", "fixedonly", "iv")),
        {"start_grid": True},
        {"start_grid": {"var(Intercept|a)": [0.2, 5]}},
        {"start": {"x": 2, "var(Intercept|a)": 0}},
        {"technique": "bfgs"},
    ],
)
@pytest.mark.parametrize("spec", [LOGIT, {"formula": "rank ~ x + (1 | a)", "family": "ordinal", "link": "probit"}])
def test_every_start_reaches_the_same_optimum(spec, optimizer):
    assert_same_fit(nestmix.fit(spec, FRAME), nestmix.fit(spec | {"optimizer": optimizer}, FRAME))


def test_the_start_can_be_shown_without_fitting():
    shown = nestmix.fit(
        LOGIT | {"optimizer": {"estimate": False, "start_method": "constantonly", "start": {"z": 0.25}}}, FRAME
    )
    share = FRAME.binary.mean()
    assert estimates(shown) == pytest.approx(
        {"Intercept": np.log(share / (1 - share)), "x": 0, "z": 0.25, "var(Intercept|a)": 1}, abs=1e-7
    )
    assert not shown.converged and set(errors(shown).values()) == {None}


def hard_frame(sizes, deviation, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x}), 0.5 * x + deviation * rng.normal(size=len(sizes))[g], rng


@pytest.mark.parametrize(
    ("family", "sizes", "deviation", "draw"),
    [
        ("bernoulli", [8] * 300, 4.0, lambda rng, eta: rng.logistic(eta) > 0),
        ("poisson", [1] * 800, 0.8, lambda rng, eta: rng.poisson(np.exp(1 + eta))),
        ("bernoulli", [50_000] + [1, 5] * 100, 1.0, lambda rng, eta: rng.logistic(eta) > 0),
        ("poisson", [50_000] + [20] * 50, 1.0, lambda rng, eta: rng.poisson(np.exp(8 + eta))),
        ("nbinomial", [20] * 50, 1.0, lambda rng, eta: rng.poisson(np.exp(8 + eta) * rng.gamma(5, 0.2, len(eta)))),
        ("gamma", [20] * 100, 1.0, lambda rng, eta: rng.gamma(0.1, np.exp(eta - 20))),
    ],
)
def test_the_default_start_works_on_hard_data(family, sizes, deviation, draw):
    frame, eta, rng = hard_frame(sizes, deviation)
    result = nestmix.fit({"formula": "y ~ x + (1 | g)", "family": family}, frame.assign(y=draw(rng, eta)))
    assert result.converged and statistics(result)["iterations"] <= 15
    for name, truth in {"x": 0.5, "var(Intercept|g)": deviation**2}.items():
        assert abs(estimates(result)[name] - truth) < 3.5 * errors(result)[name]


def test_a_coarse_grid_is_reported_with_how_far_the_estimates_would_move():
    frame, eta, rng = hard_frame([3] * 400, 2.0)
    frame["y"], spec = rng.logistic(eta) > 0, {"formula": "y ~ x + (1 | g)", "family": "bernoulli"}
    coarse, finer = (nestmix.fit(spec | {"integration": {"points": points}}, frame) for points in (3, 7))
    moved = max(abs(estimates(finer)[name] - value) / errors(coarse)[name] for name, value in estimates(coarse).items())
    assert statistics(coarse)["quadrature_shift"] == pytest.approx(moved, rel=0.25)
    assert "too coarse" in statistics(coarse)["notes"]
    assert (
        statistics(nestmix.fit(spec | {"integration": {"points": 3, "check": False}}, frame))["quadrature_shift"]
        is None
    )


def test_a_grid_too_large_is_refused_with_its_size():
    with pytest.raises(nestmix.DataError, match=r"30\^2 × 30\^2 = 810,000 nodes.*fewer points"):
        nestmix.fit(LOGIT | {"formula": "binary ~ x + (1 + x | a/b)", "integration": {"points": 30}}, FRAME)


def test_an_inner_search_that_is_cut_short_is_not_convergence():
    result = nestmix.fit(LOGIT | {"integration": {"iterations": 1}, "optimizer": {"iterations": 5}}, FRAME)
    assert not result.converged


@pytest.mark.parametrize("term", ["flag", "C(kind)"])
def test_a_perfect_predictor_is_dropped_with_its_rows(term):
    frame = FRAME.assign(flag=((FRAME.n == 3) & (FRAME.binary == 1)).astype(int))
    frame["kind"] = np.where(frame.flag, 0, 1 + FRAME.n % 2)
    spec = LOGIT | {"formula": f"binary ~ x + {term} + (1 | a)"}
    result = nestmix.fit(spec, frame, shards=3)
    assert_same_fit(nestmix.fit(spec, frame[frame.flag == 0]), result)
    assert statistics(result)["n_dropped"] == frame.flag.sum() and f"'{term}" in statistics(result)["notes"]
    kept = nestmix.fit(spec | {"asis": True}, frame)
    assert statistics(kept)["n_obs"] == len(frame) and "no maximum" in statistics(kept)["notes"]


def test_separation_by_a_combination_is_not_convergence():
    frame = FRAME.assign(z=FRAME.x + ((FRAME.n == 3) & (FRAME.binary == 1)))
    result = nestmix.fit(LOGIT, frame)
    assert not result.converged and "no maximum in x, z" in statistics(result)["notes"]


@pytest.mark.parametrize(("dispersion", "name"), [("mean", "alpha"), ("constant", "delta")])
def test_underdispersion_ends_at_the_poisson_limit(dispersion, name):
    spec = {"formula": "tight ~ x + (1 | a)", "derive": {"tight": "round(exp(1.5 + eta / 4))"}}
    result = nestmix.fit(spec | {"family": "nbinomial", "dispersion": dispersion}, FRAME)
    poisson = nestmix.fit(spec | {"family": "poisson"}, FRAME)
    assert estimates(result) == pytest.approx(estimates(poisson) | {name: 0}, abs=1e-7)
    assert result.converged and statistics(result)["boundary"] and "Poisson limit" in statistics(result)["notes"]


def test_effects_are_posterior_modes_with_their_curvature():
    result = nestmix.fit(LOGIT, FRAME)
    *beta, variance = estimates(result).values()
    effects = result.effects("a").to_pandas().set_index("a")
    p = 1 / (1 + np.exp(-dense.design(FRAME, "1", "x", "z") @ beta - effects.estimate[FRAME.a].to_numpy()))
    sums = pd.DataFrame({"score": FRAME.binary - p, "curvature": p * (1 - p)}).groupby(FRAME.a).sum().loc[effects.index]
    np.testing.assert_allclose(sums.score, effects.estimate / variance, atol=1e-9)
    np.testing.assert_allclose(effects.std_error**-2, sums.curvature + 1 / variance)


def test_the_lr_test_is_against_the_fit_without_random_effects():
    mixed, plain = nestmix.fit(LOGIT, FRAME), nestmix.fit(LOGIT | {"formula": "binary ~ x + z"}, FRAME)
    x = dense.design(FRAME, "1", "x", "z")
    value = dense.maximum(lambda beta: FRAME.binary @ (x @ beta) - np.logaddexp(0, x @ beta).sum(), np.zeros(3))[1]
    assert statistics(plain)["log_likelihood"] == pytest.approx(value, abs=1e-8)
    assert statistics(mixed)["lr_chi2"] == pytest.approx(2 * (statistics(mixed)["log_likelihood"] - value), abs=1e-7)


def test_large_problems_take_the_cheaper_route_to_the_same_answer(monkeypatch):
    frame = nested_frame(1, (400,), 6)
    spec = {"formula": "binary ~ x + z + (1 + x | a)", "family": "bernoulli"}
    exact = nestmix.fit(spec, frame)
    monkeypatch.setattr("nestmix.estimation.likelihoods.generalized._CHEAP_WORK", 0)
    assert_same_fit(exact, nestmix.fit(spec, frame))


def test_a_log_link_with_no_residual_variance_is_not_called_converged():
    frame = nested_frame(3, (20, 3), 4, slope=0.7)
    result = nestmix.fit({"formula": "positive ~ x + (1 | id)", "link": "log"}, frame.assign(id=frame.index))
    assert not result.converged
    assert any("var(Residual) runs to zero" in note for note in result.notes)
