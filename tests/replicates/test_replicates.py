"""Replicate weights, generated replicates and plausible values."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats
from scipy.linalg import hadamard

import nestmix
from nestmix.replicates.supplied_weights import _routes
from nestmix.shards.derived_columns import ROW
from support import assert_same_fit, command, dataset, errors, estimates, nested_frame, statistics, write_spec

_I = np.arange(24)
MEAN = pd.DataFrame({"y": _I * 7 % 11 + _I / 8, "w": 1 + _I % 3, "psu": _I // 2, "s": np.repeat([1, 2, 3], [4, 8, 12])})
MEAN = MEAN.assign(**{f"r{r}": MEAN.w * ((_I * r + r * r) % 5 / 2 + 0.25) for r in range(1, 9)})
WEIGHTED_MEAN = {"formula": "y ~ 1", "weights": {"columns": {"observation": "w"}}}
RSCALES = [r / 9 for r in range(1, 9)]

FRAME = nested_frame(11, (24, 3), 4, slope=0)
FRAME = FRAME.assign(w2=1 + FRAME.a % 5 / 2, w1=0.5 + FRAME.n / 4)
MODELS = [{"formula": "y ~ x + (1 | a)"}, {"formula": "count ~ x + (1 | a)", "family": "nbinomial"}]


def replicate_table(result):
    table = result.replicates.to_pandas()
    index = ["plausible_value", "replicate"] if table.plausible_value.notna().any() else "replicate"
    return table.pivot(index=index, columns="name", values="estimate")[list(estimates(result))]


def assert_replicate_is(result, replicate, separate):
    for name, value in estimates(separate).items():
        assert replicate_table(result).loc[replicate, name] == pytest.approx(value, abs=1e-5 * errors(separate)[name])


# R's survey 4.1.1: SE(svymean(~y, svrepdesign(type = ..., combined.weights = TRUE, mse = center is full))).
@pytest.mark.parametrize(
    ("replicates", "expected"),
    [
        ({"method": "brr"}, 0.164735627807),
        ({"method": "fay", "rho": 0.3}, 0.235336611153),
        ({"method": "jk1"}, 0.435849503249),
        ({"method": "jk2"}, 0.465942718101),
        ({"method": "jk2-mirrored"}, 0.329471255614),
        ({"method": "jkn", "rscales": RSCALES}, 0.325690333532),
        ({"method": "sdr"}, 0.329471255614),
        ({"method": "bootstrap"}, 0.1761097939),
        ({"method": "bootstrap", "center": "mean"}, 0.166279753061),
        ({"method": "custom", "scale": 0.2, "rscales": RSCALES, "center": "mean"}, 0.135906687314),
    ],
)
def test_each_variance_formula_agrees_with_survey(replicates, expected):
    result = nestmix.fit(WEIGHTED_MEAN | {"replicates": replicates | {"columns": "r*"}}, MEAN, shards=3)
    assert errors(result)["Intercept"] == pytest.approx(expected, rel=1e-10)


# The same, from as.svrepdesign(svydesign(~psu, ...)) with the types JK1 and JKn.
@pytest.mark.parametrize(("strata", "expected", "df"), [({}, 0.751836170861, 11), ({"strata": "s"}, 0.553053630354, 9)])
def test_the_generated_jackknife_agrees_with_survey(strata, expected, df):
    result = nestmix.fit(
        WEIGHTED_MEAN | {"replicates": {"method": "jackknife", "cluster": "psu"} | strata}, MEAN, shards=3
    )
    row = result.estimates.to_pylist()[0]
    assert (row["std_error"], row["df"]) == (pytest.approx(expected, rel=1e-10), df)
    assert row["conf_high"] - row["estimate"] == pytest.approx(stats.t.ppf(0.975, df) * expected)


def test_the_rao_wu_bootstrap_approaches_the_linearized_error():
    replicates = {"method": "bootstrap", "count": 2000, "seed": 1, "cluster": "psu", "strata": "s"}
    # survey's svymean on the stratified design; drawing n rather than n − 1 clusters would give about a fifth less.
    assert errors(nestmix.fit(WEIGHTED_MEAN | {"replicates": replicates}, MEAN))["Intercept"] == pytest.approx(
        0.5596, rel=0.05
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("small_data", [0, 10**6])
def test_a_top_level_replicate_equals_a_separate_fit(model, small_data, monkeypatch):
    monkeypatch.setattr("nestmix.run.replicate_waves._SMALL_DATA", small_data)
    frame = FRAME.assign(**{f"r{r}": FRAME.w2 * ((FRAME.a + r) % 4) for r in (10, 2, 1, 3)})
    weights = {"columns": {"observation": "w1", "a": "w2"}, "conditional": True, "scale": "gk"}
    result = nestmix.fit(
        model | {"weights": weights, "replicates": {"method": "brr", "columns": "r[0-9]*"}}, frame, shards=3
    )
    for replicate, column in ((2, "r2"), (4, "r10")):
        assert_replicate_is(
            result, replicate, nestmix.fit(model | {"weights": weights}, frame.assign(w2=frame[column]))
        )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("scale", ["none", "size", "effective", "gk"])
def test_an_observation_replicate_moves_its_total_to_the_group(model, scale):
    frame = FRAME.assign(r1=FRAME.w1 * (FRAME.a > 2) * (FRAME.b % 3), r2=FRAME.w1 * (1.5 - FRAME.a % 2))
    weights = {"columns": {"observation": "w1", "a": "w2"}, "conditional": True, "scale": scale}
    replicates = {"method": "brr", "columns": ["r1", "r2"], "replaces": "observation"}
    result = nestmix.fit(model | {"weights": weights, "replicates": replicates}, frame, shards=2)
    for replicate in (1, 2):
        own = frame[f"r{replicate}"]
        f = own.groupby(frame.a).transform("sum") / frame.w1.groupby(frame.a).transform("sum")
        assert_replicate_is(
            result, replicate, nestmix.fit(model | {"weights": weights}, frame.assign(w1=own / f, w2=frame.w2 * f))
        )


def test_a_replicate_at_a_middle_level_equals_a_separate_fit():
    frame = FRAME.assign(wb=1 + FRAME.b % 2, r1=1 + FRAME.b % 3, r2=2.0)
    spec = {"formula": "y ~ x + (1 | a/b)", "weights": {"columns": {"b": "wb"}}}
    result = nestmix.fit(spec | {"replicates": {"method": "brr", "columns": "r?", "replaces": "b"}}, frame)
    assert_replicate_is(result, 1, nestmix.fit(spec, frame.assign(wb=frame.r1)))


def test_jackknife_replicates_are_the_fits_without_each_group():
    frame = FRAME[FRAME.a < 8]
    found = replicate_table(nestmix.fit(MODELS[0] | {"replicates": {"method": "jackknife"}}, frame)).sort_values("x")
    expected = pd.DataFrame(
        [estimates(nestmix.fit(MODELS[0], frame[frame.a != left])) for left in range(8)]
    ).sort_values("x")
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["bootstrap", "parametric"])
@pytest.mark.parametrize("formula", ["y ~ x + (1 | a/b)", "binary ~ n"])
def test_draws_depend_on_the_seed_alone(method, formula):
    spec = {"formula": formula, "center": {"grand": formula.split()[2]}, "replicates": {"method": method, "count": 5}}
    first = nestmix.fit(spec, FRAME)
    spec["replicates"]["seed"] = first.manifest["spec"]["replicates"]["seed"]
    again = nestmix.fit(spec, FRAME.sample(frac=1, random_state=3), shards=5)
    np.testing.assert_allclose(replicate_table(again), replicate_table(first), atol=1e-6)
    spec["replicates"]["seed"] += 1
    assert np.abs(replicate_table(nestmix.fit(spec, FRAME)) - replicate_table(first)).max().max() > 1e-2


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": "y ~ x + (1 + x | a) + (1 | n)", "derive": {"y": "y + n / 3 + x * (a % 3)"}},
        {"formula": "y ~ x + (1 | a)", "weights": {"kind": "precision", "columns": {"observation": "n"}}},
        {"formula": "rank ~ x + (1 | b)", "family": "ordinal", "link": "cloglog"},
        {"formula": "successes ~ x + (1 | b)", "family": "binomial", "trials": "n"},
        {"formula": "count ~ x + (1 | b)", "family": "nbinomial", "dispersion": "constant"},
        {"formula": "positive ~ x + (1 | b)", "family": "gamma"},
    ],
)
def test_the_parametric_bootstrap_reproduces_the_model(spec):
    plain = nestmix.fit(spec, FRAME)
    result = nestmix.fit(spec | {"replicates": {"method": "parametric", "count": 60, "seed": 2}}, FRAME)
    assert statistics(result)["replicates_complete"]
    for name, mean in replicate_table(result).mean().items():
        assert abs(mean - estimates(plain)[name]) < 0.6 * errors(plain)[name]
        assert errors(result)[name] == pytest.approx(errors(plain)[name], rel=0.35)


@pytest.mark.parametrize("interval", ["percentile", "bc"])
def test_bootstrap_intervals_are_quantiles_of_the_replicates(interval):
    result = nestmix.fit(
        MODELS[0] | {"replicates": {"method": "bootstrap", "count": 40, "seed": 1, "interval": interval}}, FRAME
    )
    for row in result.estimates.to_pylist():
        draws = replicate_table(result)[row["name"]]
        bias = stats.norm.ppf((draws < row["estimate"]).mean()) * (interval == "bc")
        ends = np.quantile(draws, stats.norm.cdf(2 * bias + stats.norm.ppf([0.025, 0.975])))
        assert [row["conf_low"], row["conf_high"]] == pytest.approx(ends)


def test_the_replicate_covariance_feeds_the_wald_test_and_the_icc():
    result = nestmix.fit({"formula": "y ~ x + z + (1 | a)", "replicates": {"method": "jackknife"}}, FRAME)
    values = np.array(list(estimates(result).values()))
    deviations = replicate_table(result).to_numpy() - values
    covariance = 23 / 24 * deviations.T @ deviations
    assert statistics(result)["wald_chi2"] == pytest.approx(
        values[1:3] @ np.linalg.solve(covariance[1:3, 1:3], values[1:3])
    )
    slope = np.array([values[4], -values[3]]) / values[3:].sum() ** 2
    assert result.icc["std_error"][0].as_py() == pytest.approx(np.sqrt(slope @ covariance[3:, 3:] @ slope))


@pytest.mark.parametrize("model", MODELS)
def test_a_failed_replicate_is_recorded_and_marks_the_variance(model):
    spec = model | {
        "formula": model["formula"] + " + only",
        "derive": {"only": "a == 3"},
        "replicates": {"method": "jackknife"},
    }
    result = nestmix.fit(spec, FRAME)
    failed = result.replicates.to_pandas().query("not converged")
    assert failed.replicate.nunique() == 1 and "identify" in failed.reason.iloc[0]
    fit = statistics(result)
    assert (fit["n_replicates"], fit["n_replicates_failed"], fit["replicates_complete"]) == (24, 1, False)
    assert "incomplete" in fit["notes"]


def test_replicates_leave_and_reach_the_boundary():
    dyestuff = dataset("lme4", "Dyestuff2")
    spec = {"formula": "Yield ~ 1 + (1 | Batch)"}
    result = nestmix.fit(spec | {"replicates": {"method": "parametric", "count": 30, "seed": 1}}, dyestuff)
    variances = replicate_table(result)["var(Intercept|Batch)"]
    assert statistics(result)["replicates_complete"] and 5 < (variances == 0).sum() < 25


@pytest.mark.parametrize(
    ("column", "reason"), [(FRAME.x, "negative"), (FRAME.w2.where(FRAME.n > 1), "missing"), (FRAME.w1, "varies")]
)
def test_bad_replicate_weights_are_refused(column, reason):
    with pytest.raises(nestmix.DataError, match=f"'r2'.*{reason}"):
        nestmix.fit(
            MODELS[0] | {"replicates": {"method": "brr", "columns": ["r1", "r2"]}}, FRAME.assign(r1=1.0, r2=column)
        )


@pytest.mark.parametrize("replicates", [{}, {"replicates": {"method": "jackknife"}}])
def test_plausible_values_are_pooled_by_rubins_rules(replicates):
    rng = np.random.default_rng(0)
    frame = FRAME.assign(
        **{f"{name}{m}": FRAME[name] + 0.5 * rng.normal(size=len(FRAME)) for name in "yx" for m in range(3)}
    )
    spec = {
        "formula": "score ~ twice + (1 | a)",
        "derive": {"twice": "2 * given"},
        "center": {"group": {"a": "twice"}},
    } | replicates
    result = nestmix.fit(spec | {"plausible_values": {"score": ["y0", "y1", "y2"], "given": ["x0", "x1", "x2"]}}, frame)
    fits = [nestmix.fit(spec, frame.assign(score=frame[f"y{m}"], given=frame[f"x{m}"])) for m in range(3)]
    values, within = (pd.DataFrame(map(column, fits)) for column in (estimates, errors))
    ratio = 4 / 3 * values.var() / (within**2).mean()
    df = 2 * (1 + 1 / ratio) ** 2
    if replicates:
        df = 1 / (1 / df + (1 + ratio) / (24 / 26 * 23))
    table = result.estimates.to_pandas()
    np.testing.assert_allclose(table.estimate, values.mean())
    np.testing.assert_allclose(table.std_error**2, (within**2).mean() * (1 + ratio))
    np.testing.assert_allclose(table.df, df)
    np.testing.assert_allclose(table.fmi, (ratio + 2 / (df + 3)) / (ratio + 1))
    effects = [own.effects("a").to_pandas().set_index("a").estimate for own in (result, *fits)]
    np.testing.assert_allclose(effects[0], (sum(effects[1:]) / 3)[effects[0].index])


def test_the_full_sample_fit_is_unchanged_by_replicates():
    with_replicates = nestmix.fit(MODELS[1] | {"replicates": {"method": "bootstrap", "count": 3, "seed": 0}}, FRAME)
    assert_same_fit(nestmix.fit(MODELS[1], FRAME), with_replicates, same_errors=False)


def test_a_replicate_without_the_top_category_fails():
    frame = FRAME.assign(rank=np.where((FRAME.a == 0) & (FRAME.x > 0), 9, FRAME["rank"])).query("a < 10")
    spec = {"formula": "rank ~ x + (1 | a)", "family": "ordinal", "replicates": {"method": "jackknife"}}
    result = statistics(nestmix.fit(spec, frame))
    assert (result["n_replicates_failed"], result["replicates_complete"]) == (1, False)
    assert "no maximum in cut4," in result["notes"]


def test_a_pattern_may_have_brackets():
    bracketed, listed = (
        nestmix.fit(WEIGHTED_MEAN | {"replicates": {"method": "brr", "columns": columns}}, MEAN)
        for columns in ("r[1-3]", ["r1", "r2", "r3"])
    )
    assert errors(bracketed) == errors(listed)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"weights": {"columns": {"observation": "r1"}}}, "would make a replicate weight of 'r1'"),
        ({"formula": "y ~ r8"}, "would make a replicate weight of 'r8'"),
        ({"derive": {"r2": "r2 * w"}}, "'derive' cannot define 'r2'"),
        ({"vce": {"variance_errors": False}}, "'vce' has no effect"),
    ],
)
def test_what_would_silently_change_the_replicates_is_refused(change, reason):
    with pytest.raises(nestmix.SpecError, match=reason):
        nestmix.fit(WEIGHTED_MEAN | {"replicates": {"method": "brr", "columns": "r*"}} | change, MEAN)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("replaces", ["a", "observation"])
def test_replicate_weights_in_other_units_give_the_same_errors_and_a_note(model, replaces):
    spec = model | {"replicates": {"method": "brr", "columns": ["r1", "r2"], "replaces": replaces}}
    plain, small = (
        nestmix.fit(spec, FRAME.assign(r1=unit * (FRAME.a % 3), r2=unit * FRAME.w2), shards=2) for unit in (1, 1e-7)
    )
    assert_same_fit(plain, small)
    assert ["times the full-sample weight" in statistics(own)["notes"] for own in (plain, small)] == [False, True]


def test_routing_replicate_weights_needs_no_memory_for_other_shards_rows():
    shard = SimpleNamespace(table=pa.table({ROW: [10**14 + 5, 3, 10**14]}))
    routes = _routes(shard, np.array([0, 10**14, 2 * 10**14]))
    assert [(rows.tolist(), places.tolist()) for rows, places in routes] == [([3], [1]), ([0, 5], [2, 0])]


SIGNS = hadamard(16)[:, 1:]


def fay_columns(frame, weight, units):
    """Balanced replicates of a weight, with the units paired into zones."""
    signs = SIGNS[:, units // 2 % 15] * np.where(units % 2, 1, -1)
    return frame.assign(**{f"r{r + 1}": weight * (1 + own / 2) for r, own in enumerate(signs)})


FAY = {"method": "fay", "rho": 0.5, "columns": "r[0-9]*"}
PERSON = fay_columns(FRAME, FRAME.w2, FRAME.a)


@pytest.mark.parametrize("level", ["a", "b", "c"])
def test_row_level_replicates_reach_the_level_that_was_resampled(level):
    # The factors average 1 in every parent, or the parents would rightly take a share.
    frame = pd.DataFrame({"a": np.arange(192) // 24, "b": np.arange(192) // 12, "c": np.arange(192) // 3})
    rng = np.random.default_rng(1)
    frame = frame.assign(y=rng.normal(size=192) + sum(rng.normal(size=64)[frame[name]] for name in "abc"))
    frame = fay_columns(frame, 1.0, frame[level])
    rows, own = (
        nestmix.fit({"formula": "y ~ 1 + (1 | a/b/c)", "replicates": FAY | {"replaces": replaces}}, frame, shards=2)
        for replaces in ("observation", level)
    )
    assert_same_fit(rows, own)
    spec = {"formula": "y ~ 1 + (1 | a/b/c)", "weights": {"columns": {level: "r2"}}}
    assert_replicate_is(rows, 2, nestmix.fit(spec, frame))


@pytest.mark.parametrize("conditional", [True, False])
def test_a_middle_levels_replicates_may_move_whole_top_level_groups(conditional):
    frame = FRAME.assign(wb=1 + FRAME.b % 2)
    weights = {"columns": {"a": "w2", "b": "wb"}, "conditional": conditional}
    spec = {"formula": "y ~ x + (1 | a/b)", "weights": weights}
    middle, top = (
        nestmix.fit(spec | {"replicates": FAY | {"replaces": level}}, fay_columns(frame, frame[column], frame.a))
        for level, column in (("b", "wb"), ("a", "w2"))
    )
    assert_same_fit(middle, top)
    assert "move whole groups of 'a'" in statistics(middle)["notes"]


@pytest.mark.parametrize(("level", "random"), [("observation", "a"), ("observation", "a/b"), ("b", "a/b"), ("a", "a")])
def test_the_only_weighted_level_is_replaced_by_default(level, random):
    spec = {"formula": f"y ~ x + (1 | {random})", "weights": {"columns": {level: "w2"}}}
    default = nestmix.fit(spec | {"replicates": FAY}, PERSON, shards=3)
    assert_same_fit(default, nestmix.fit(spec | {"replicates": FAY | {"replaces": level}}, PERSON))
    assert "scatter" not in statistics(default)["notes"]


@pytest.mark.parametrize(
    ("columns", "frame"),
    [
        (None, PERSON),
        ({"a": "other", "observation": "w2"}, PERSON),
        ({"b": "other", "observation": "w2"}, PERSON),
        ({"observation": "w2"}, fay_columns(FRAME, 1.0, FRAME.a)),
        ({"a": "w2"}, fay_columns(FRAME, 1.0, FRAME.a)),
    ],
)
def test_a_default_level_that_is_in_doubt_is_refused(columns, frame):
    spec = {"formula": "y ~ x + (1 | a/b)", "replicates": FAY}
    spec |= {"weights": {"columns": columns, "conditional": True}} if columns else {}
    with pytest.raises(nestmix.NestmixError, match=r"'replicates\.replaces'"):
        nestmix.fit(spec, frame.assign(other=1 + frame.a % 2 / 10))


def test_replicates_of_equal_weights_need_no_weight():
    frame = fay_columns(FRAME, 1.0, FRAME.a).assign(one=1.0)
    spec = MODELS[0] | {"replicates": FAY}
    assert_same_fit(nestmix.fit(spec, frame), nestmix.fit(spec | {"weights": {"columns": {"a": "one"}}}, frame))


@pytest.mark.parametrize("spec", [{"formula": "y ~ x"}, MODELS[0] | {"weights": {"columns": {"observation": "w2"}}}])
def test_replicates_of_another_weight_than_the_named_one_get_a_note(spec):
    replaces = "a" if "weights" in spec else "observation"
    result = nestmix.fit(spec | {"replicates": FAY | {"replaces": replaces}}, PERSON)
    assert "do not scatter about" in statistics(result)["notes"]


@pytest.mark.parametrize("random", ["a", "a/b"])
def test_replicates_saved_under_another_rule_are_not_mixed_in(random, tmp_path):
    spec = {"formula": f"y ~ x + (1 | {random})", "weights": {"columns": {"observation": "w2"}}}
    spec |= {"replicates": FAY | {"replaces": "observation"}}
    path, out = write_spec(tmp_path, PERSON, **spec), tmp_path / "out"
    assert command("fit", path, "--out", out, "--part", "1/2").returncode == 0
    (saved,) = out.glob("_work/*/fits/all.json")
    content = json.loads(saved.read_text())
    del content["formula"]["replaced"]
    saved.write_text(json.dumps(content))
    if random == "a/b":
        for wave in out.glob("_work/*/replicates/all/*.json"):
            content = json.loads(wave.read_text())
            content["refits"] = [own | {"values": [0.0] * len(own["values"])} for own in content["refits"]]
            wave.write_text(json.dumps(content))
    assert_same_fit(nestmix.fit(path, out=out), nestmix.fit(spec, PERSON))


def test_a_factor_that_crosses_within_groups_gets_a_note():
    spec = {"formula": "y ~ x + (1 | a/b) + (1 | a:side)", "weights": {"columns": {"observation": "w2"}}}
    result = nestmix.fit(spec | {"replicates": FAY}, PERSON.assign(side=PERSON.n % 2))
    assert "pass down through a > b only" in statistics(result)["notes"]
