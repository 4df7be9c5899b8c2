import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import nestmix
from nestmix.postestimation.saved.response_mean import mean_curve
from support import dataset, errors, estimates


def predicted(result, *arguments, **options):
    return result.predict(*arguments, **options).to_pandas()


def effects_of(result, group, frame, keys, term="Intercept", figure="estimate"):
    saved = result.effects(group).to_pandas()
    return frame[keys].merge(saved[saved.term == term], how="left", on=keys)[figure].to_numpy()


def test_fitted_values_are_lme4s(baked, cake):
    # head(fitted(m)); head(residuals(m, scaled = TRUE))
    found = predicted(baked, cake, ["mu", "standardized"]).head(3)
    assert_allclose(found.mu, [42.57561, 42.6249, 41.41674], rtol=1e-6)
    assert_allclose(found.standardized, [0.7626461, 0.9743792, -0.5382319], rtol=1e-5)


def test_crossed_fitted_values_are_lme4s():
    # head(fitted(lmer(diameter ~ (1 | plate) + (1 | sample), Penicillin)))
    data = dataset("lme4", "Penicillin")
    result = nestmix.fit({"formula": "diameter ~ (1 | plate) + (1 | sample)"}, data)
    assert_allclose(predicted(result, data).mu[:3], [25.96383, 22.76629, 25.71467], rtol=1e-6)


def test_each_part_of_the_linear_predictor(slopes, frame):
    found = predicted(slopes, frame, ["xb", "stdp", "eta", "reffects", "reses"], keep=["a", "kind"])
    x = np.column_stack([np.ones(len(frame)), frame.x, frame.z, frame.kind == "q", frame.kind == "r"])
    covariance = slopes.vcov["covariance"].to_numpy().reshape(10, 10)[:5, :5]
    assert_allclose(found.xb, x @ list(estimates(slopes).values())[:5])
    assert_allclose(found.stdp, np.sqrt(np.diag(x @ covariance @ x.T)))
    slope, inner = effects_of(slopes, "a", frame, ["a"], "x"), effects_of(slopes, "a:b", frame, ["a", "b"])
    assert_allclose(found.eta, found.xb + effects_of(slopes, "a", frame, ["a"]) + slope * frame.x + inner)
    assert_allclose(found["reffects(x|a)"], slope)
    assert_allclose(found["reses(x|a)"], effects_of(slopes, "a", frame, ["a"], "x", "std_error"))
    assert found[["a", "kind"]].equals(frame[["a", "kind"]])
    assert_allclose(predicted(slopes, frame[["x", "z", "kind"]], fixed_only=True).mu, found.xb)


def test_new_groups_missing_inputs_and_unseen_levels(slopes, frame, caplog):
    a, b = float(frame.a[0]), frame.b[0]
    new = pd.DataFrame(
        {"a": [a, 99, a, np.nan, a], "b": [b, b, 999, b, b], "x": [1, 1, 1, 1, np.nan], "z": 0, "kind": "p"}
    )
    found = predicted(slopes, new, ["mu", "xb", "reses"], group="a")
    assert found.new_group.tolist() == [False, True, True, None, False]
    assert found.mu[1] == found.xb[1] and found.mu[[3, 4]].isna().all()
    assert found.mu[0] - found.mu[2] == pytest.approx(effects_of(slopes, "a:b", frame, ["a", "b"])[0])
    assert found["reses(x|a)"][1] ** 2 == pytest.approx(estimates(slopes)["var(x|a)"])
    assert "2 row(s) give null" in caplog.text and "1 row(s) are in a new group of 'a'," in caplog.text
    with pytest.raises(nestmix.DataError, match="'kind' has the level 's'"):
        slopes.predict(new.assign(kind="s"))
    assert predicted(slopes, new.assign(kind="s"), where="kind != 's'").mu.isna().all()
    with pytest.raises(nestmix.DataError, match="cannot be matched"):
        slopes.predict(new.assign(a="1"))


def test_pieces_and_a_shuffled_join_change_nothing(slopes, frame, tmp_path, small_pieces):
    whole = slopes.predict(frame, ["mu", "reses"], keep="x")
    for number, start in enumerate(range(0, len(frame), 40)):
        frame[start : start + 40].astype({"a": float}).to_parquet(tmp_path / f"in{number:02d}.parquet")
    slopes.save(tmp_path / "fit")
    for out in ("one [1].parquet", "parts/"):
        summary = nestmix.load(tmp_path / "fit").predict(
            tmp_path / "in*.parquet", ["mu", "reses"], keep="x", shards=3, out=f"{tmp_path}/{out}"
        )
        pd.testing.assert_frame_equal(pq.read_table(tmp_path / out).to_pandas(), whole.to_pandas(), rtol=1e-13)
        assert summary["mean"][0].as_py() == pytest.approx(np.mean(whole["mu"].to_numpy()))
        with pytest.raises(nestmix.ResultError, match="already exists"):
            slopes.predict(frame, out=f"{tmp_path}/{out}")
    assert len(list((tmp_path / "parts").iterdir())) > 1 and not list(tmp_path.glob(".*"))


def test_output_goes_to_any_file_system(slopes, frame, small_pieces):
    slopes.predict(frame, out="memory://predictions/mu.parquet", overwrite=True)
    content = fsspec.filesystem("memory").cat_file("/predictions/mu.parquet")
    assert pq.read_table(pa.BufferReader(content)).equals(slopes.predict(frame))


def test_by_groups_use_their_own_fit(frame, small_pieces):
    spec = {"formula": "y ~ x + (1 | a)", "center": {"group": {"a": ["x"]}}}
    found = predicted(nestmix.fit(spec | {"by": "kind", "where": "kind != 'r'"}, frame), frame, ["mu", "sample"])
    own = frame[frame.kind == "q"]
    assert_allclose(found.mu[own.index], predicted(nestmix.fit(spec, own), own).mu)
    assert found.mu.isna().equals(frame.kind == "r") and found["sample"].equals(frame.kind != "r")


def test_a_rolling_result_needs_its_window_named():
    data, spec = dataset("lme4", "sleepstudy"), {"formula": "Reaction ~ Days + (1 | Subject)"}
    result = nestmix.fit(spec | {"rolling": {"time": "Days", "window": 8}}, data)
    with pytest.raises(nestmix.SpecError, match="from 7 to 9"):
        result.predict(data)
    found, inside = predicted(result, data, ["mu", "sample"], window=8), data.Days.between(1, 8)
    assert_allclose(found.mu, predicted(nestmix.fit(spec, data[inside]), data).mu)
    assert found["sample"].equals(inside)
    assert_allclose(result.margins(data=data)["estimate"][1].as_py(), data.Reaction[inside].mean())


def test_centring_uses_the_saved_means(frame, caplog):
    result = nestmix.fit({"formula": "y ~ x + z + (1 | a)", "center": {"grand": ["z"], "group": {"a": ["x"]}}}, frame)
    b, within = estimates(result), frame.x - frame.groupby("a").x.transform("mean")
    expected = b["Intercept"] + b["x"] * within + b["z"] * (frame.z - frame.z.mean())
    assert_allclose(predicted(result, frame[:5], "xb").xb, expected[:5])
    assert predicted(result, frame[:5].assign(a=99), "xb").xb.isna().all()
    assert "no mean of 'x'" in caplog.text


def test_lags_keep_the_input_order(small_pieces):
    data = dataset("lme4", "sleepstudy").sample(frac=1, random_state=1).reset_index(drop=True)
    result = nestmix.fit(
        {"formula": "Reaction ~ L(Reaction) + (1 | Subject)", "panel": {"id": "Subject", "time": "Days"}}, data
    )
    intercept, slope = list(estimates(result).values())[:2]
    lagged = data.sort_values("Days").groupby("Subject").Reaction.shift().sort_index()
    assert_allclose(predicted(result, data, "xb").xb, intercept + slope * lagged)


def test_plausible_values_are_averaged(frame):
    data = frame.assign(y2=frame.y + frame.z**2)
    result = nestmix.fit({"formula": "s ~ x + (1 | a)", "plausible_values": {"s": ["y", "y2"]}}, data)
    mu = predicted(result, data[["x", "a"]]).mu
    assert_allclose(predicted(result, data, "residual").residual, (data.y + data.y2) / 2 - mu)


def test_the_sample_flag_is_checked_against_the_fit(frame):
    data = frame.assign(y=frame.y.where(frame.index % 9 > 0))
    result = nestmix.fit({"formula": "y ~ x + (1 | a)", "where": "z > 0"}, data)
    assert predicted(result, data, "sample")["sample"].equals(data.y.notna() & (data.z > 0))
    with pytest.raises(nestmix.DataError, match="values of 'x' differ"):
        result.predict(data.assign(x=data.x + 1), "sample")


def test_rows_that_the_fit_does_not_determine_give_null(frame):
    data = frame.assign(twice=2 * frame.x)
    result = nestmix.fit({"formula": "y ~ x + twice + (1 | a)"}, data)
    assert predicted(result, data).mu.notna().all()
    assert predicted(result, data.assign(twice=1.0)).mu.isna().all()
    data = frame.assign(binary=np.where(frame.kind == "q", 1, frame.binary))
    result = nestmix.fit({"formula": "binary ~ x + kind + (1 | a)", "family": "bernoulli"}, data)
    found = predicted(result, data, ["mu", "sample"])
    assert found.mu.isna().equals(data.kind == "q") and found["sample"].equals(data.kind != "q")


def test_exposure_and_the_population_average(frame):
    result = nestmix.fit({"formula": "count ~ z + (1 + x | a)", "family": "poisson", "exposure": "n"}, frame)
    b, found = estimates(result), predicted(result, frame, ["mu", "marginal"])
    variance = b["var(Intercept|a)"] + 2 * b["cov(Intercept,x|a)"] * frame.x + b["var(x|a)"] * frame.x**2
    assert_allclose(found.marginal, frame.n * np.exp(b["Intercept"] + b["z"] * frame.z + variance / 2))
    assert_allclose(predicted(result, frame.drop(columns="n"), offset=False).mu, found.mu / frame.n)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_the_average_over_effects_holds_at_any_variance(link):
    inverse = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}[link]
    eta, sd = np.array([0.7, -2.0, 1.0, 3.0, -9.0]), np.array([0.0, 0.5, 1.0, 4.0, 30.0])
    expected = [
        integrate.quad(lambda u, e=e, s=s: inverse(e + s * u) * np.exp(-u * u / 2), -9, 9, epsabs=1e-12, limit=200)[0]
        for e, s in zip(eta, sd, strict=True)
    ]
    assert_allclose(mean_curve(link, eta, sd**2)[0], np.array(expected) / np.sqrt(2 * np.pi), atol=1e-9, rtol=0)


def test_ordinal_probabilities(frame):
    result = nestmix.fit({"formula": "rank ~ x + (1 | a)", "family": "ordinal", "link": "probit"}, frame)
    b, found = estimates(result), predicted(result, frame, ["pr", "marginal", "eta"])
    assert_allclose(found.pr_1, special.ndtr(b["cut2"] - found.eta) - special.ndtr(b["cut1"] - found.eta))
    assert_allclose(found.marginal_3, special.ndtr((b["x"] * frame.x - b["cut3"]) / np.sqrt(1 + b["var(Intercept|a)"])))
    with pytest.raises(nestmix.SpecError, match="has no 'pearson'"):
        result.predict(frame, "pearson")


def test_expressions_over_rows_have_delta_method_errors(herds, cbpp):
    asked = {"p": "invlogit(_xb)", "share": "_mu / size", "odds": "size * exp(_b[C(period)[T.2]])"}
    found = predicted(herds, cbpp, "stdp", expressions=asked, fixed_only=True)
    assert_allclose(found.p_std_error, found.p * (1 - found.p) * found.stdp, rtol=1e-7)
    assert_allclose(found[["share", "share_std_error"]], found[["p", "p_std_error"]], rtol=1e-7)
    assert_allclose(found.odds, cbpp["size"] * np.exp(estimates(herds)["C(period)[T.2]"]))
    assert_allclose(found.odds_std_error, found.odds * errors(herds)["C(period)[T.2]"], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stat": "mean"}, "no statistic 'mean'"),
        ({"stat": "marginal", "fixed_only": True}, "cannot go with"),
        ({"offset": False}, "no offset"),
        ({"group": "a"}, "neither was asked"),
        ({"window": 3}, "has none"),
        ({"stat": "eta", "keep": "eta"}, "two columns named 'eta'"),
        ({"expressions": {"e": "_b[w]"}}, "'w' is not a parameter"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(slopes, frame, options, message):
    with pytest.raises(nestmix.SpecError, match=message):
        slopes.predict(frame, **options)


def test_an_error_is_right_or_null_however_the_columns_are_scaled(frame):
    def stdp(origin):
        data = frame.assign(year=origin + frame.x)
        return predicted(nestmix.fit({"formula": "y ~ year + I(year ** 2) + (1 | a)"}, data), data, "stdp").stdp

    # At 2,000 the saved covariance has about three digits left for these errors, and at 50,000 none.
    assert_allclose(stdp(2_000), stdp(0), rtol=1e-3)
    assert stdp(50_000).isna().all()


def test_read_options_of_the_fit_do_not_bind_other_formats(frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv", sep=";", decimal=",", index=False)
    read = {"delimiter": ";", "decimal": ",", "types": {"y": "number"}}
    result = nestmix.fit({"formula": "y ~ x + (1 | a)", "read": read}, tmp_path / "data.csv")
    assert_allclose(predicted(result, frame[["x", "a"]]).mu, predicted(result).mu)
