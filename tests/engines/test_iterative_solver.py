"""The iterative solver, held to the exact one on models that both can fit."""

import functools
import re

import distributed
import numpy as np
import pandas as pd
import pytest

import nestmix
from nestmix.engines.crossed import links
from nestmix.engines.crossed.conjugate_gradients import descend
from nestmix.estimation.crossed import laplace as crossed_likelihood
from nestmix.estimation.crossed import solvers
from support import assert_same_fit, command, errors, estimates, statistics

TWO = "~ x + (1 | person) + (1 | item)"


def with_responses(frame, rng, residual=1.0):
    eta, size = frame.eta, len(frame)
    return frame.assign(
        y=eta + residual * rng.normal(size=size),
        binary=(eta + rng.logistic(size=size) > 0).astype(int),
        count=rng.negative_binomial(3, 3 / (3 + np.exp(eta.clip(-4, 3)))),
        rank=np.digitize(eta + rng.logistic(size=size), [-1, 0.5]),
        positive=np.exp(eta / 3) + 0.3 * rng.normal(size=size),
    )


def effect(rng, codes, sd):
    return sd * rng.normal(size=codes.max() + 1)[codes]


@functools.cache
def ratings(rows=3_000, seed=0):
    """People in towns cross at random with items in genres, and with two more factors."""
    rng = np.random.default_rng(seed)
    sizes = {"person": rows // 8, "item": 140, "judge": 135, "day": 6, "kind": 12}
    frame = pd.DataFrame({name: rng.integers(0, count, rows) for name, count in sizes.items()})
    frame = frame.assign(town=frame.person // 6, genre=frame["item"] // 10, w=rng.uniform(0.5, 2, rows))
    frame["x"], frame["z"] = rng.normal(size=(2, rows))
    frame["eta"] = 0.3 * frame.x + sum(effect(rng, frame[name], 0.5) for name in [*sizes, "town", "genre"])
    frame["eta"] += effect(rng, frame.person, 0.4) * frame.x + effect(rng, frame["item"], 0.4) * frame.z
    return with_responses(frame, rng)


def workers(moving, parts=1, chain=False, spread=(1.0, 0.6, 0.4), seed=0):
    """Four years of each worker, of whom some change firm once: to any in their part, or to the next in a ring."""
    rng, count, firms = np.random.default_rng(seed), 2_000, 300 // parts
    person, year = np.divmod(np.arange(4 * count), 4)
    first = rng.integers(0, firms, count)
    second = (first + 1) % firms if chain else rng.integers(0, firms, count)
    moved = (rng.random(count) < moving)[person] & (year >= rng.integers(1, 4, count)[person])
    firm = np.where(moved, second[person], first[person]) + firms * (person % parts)
    frame = pd.DataFrame({"person": person, "item": firm, "x": rng.normal(size=len(firm))})
    frame["eta"] = 0.3 * frame.x + effect(rng, person, spread[0]) + effect(rng, firm, spread[1])
    return with_responses(frame, rng, spread[2])


def fit(spec, frame, solver="iterative", probes=None, **options):
    optimizer = spec.get("optimizer", {}) | {"crossed": solver, "probes": probes}
    return nestmix.fit(spec | {"optimizer": optimizer}, frame, **options)


def effects_of(result, group):
    return result.effects(group).to_pandas().sort_values([group, "term"]).reset_index(drop=True)


def assert_near_exact(spec, frame, **options):
    exact, probed = fit(spec, frame, "dense"), fit(spec, frame, **options)
    known, own = statistics(exact), statistics(probed)
    assert exact.converged and probed.converged
    assert known["solver_shift"] is None and own["solver_shift"] < 0.02 / 3
    assert abs(own["log_likelihood"] - known["log_likelihood"]) <= 4 * own["log_likelihood_error"] + 1e-4
    for name, value in estimates(exact).items():
        assert abs(estimates(probed)[name] - value) <= min(4 * own["solver_shift"] + 1e-4, 0.02) * (
            errors(exact)[name] or 1e-9
        )
        assert (errors(probed)[name] or 0) == pytest.approx(errors(exact)[name] or 0, rel=2e-3), name
    for group in ("person", "item"):
        first, second = effects_of(exact, group), effects_of(probed, group)
        assert (np.abs(second.estimate - first.estimate) <= 0.01 * first.std_error).all()
        assert np.sqrt(np.nanmean((second.std_error / first.std_error - 1) ** 2)) < 0.015
    return exact, probed


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": f"y {TWO} + (1 | judge)", "method": "ml"},
        {"formula": "y ~ x + (1 | town) + (1 + x | person) + (1 + z | item) + (1 | day) + (1 | genre)"},
        {"formula": "y ~ x + (1 + x || person) + (1 + z || item)", "method": "ml"},
        {"formula": f"y {TWO}", "weights": {"kind": "precision", "columns": {"observation": "w"}}},
        {
            "formula": "y ~ x",
            "random": [{"group": "_all", "factor": "item"}, {"group": "person", "covariance": {"fixed": [[0.4]]}}],
        },
        {"formula": f"y {TWO}", "optimizer": {"technique": "bfgs", "em_iterations": 2}},
        {"formula": "binary ~ x + (1 | town) + (1 | person) + (1 + z || item) + (1 | day)", "family": "bernoulli"},
        {"formula": f"count {TWO}", "family": "nbinomial"},
        {"formula": f"count {TWO}", "family": "poisson", "zero_inflation": "1 + z"},
        {"formula": f"rank {TWO}", "family": "ordinal"},
        {"formula": f"positive {TWO}", "link": "log"},
    ],
    ids=lambda spec: " ".join(map(str, spec.values())),
)
def test_models_match_the_exact_solver(spec):
    assert_near_exact(spec, ratings(), shards=3)


def test_coded_factors_and_satterthwaite_match_the_exact_solver():
    spec = {"formula": "y ~ x * C(kind) + (1 | town/person) + (1 | item)", "df": "satterthwaite"}
    exact, probed = assert_near_exact(spec, ratings())
    np.testing.assert_allclose(probed.estimates["df"], exact.estimates["df"], rtol=5e-3)


@pytest.mark.parametrize(
    "shape",
    [
        {"moving": 0.05},
        {"moving": 0.4, "parts": 3, "spread": (3, 1, 0.2)},
        {"moving": 0.6, "chain": True, "spread": (3, 3, 0.2)},
    ],
    ids=["few movers", "three parts", "a ring"],
)
def test_sparsely_linked_data_match_the_exact_solver(shape):
    assert_near_exact({"formula": f"y {TWO}"}, workers(**shape))


def test_sparsely_linked_counts_match_the_exact_solver():
    assert_near_exact({"formula": f"count {TWO}", "family": "poisson"}, workers(0.2, parts=2))


def test_a_balanced_design_matches_the_exact_solver():
    """There the common shift is an exact eigenvector, and some right-hand sides are mere rounding."""
    rng, (person, year) = np.random.default_rng(0), np.divmod(np.arange(2_400), 4)
    firm = (person // 4 + ((year >= 2) & (person % 4 < 2))) % 150
    frame = pd.DataFrame({"person": person, "item": firm, "x": year % 2})
    frame["eta"] = effect(rng, person, 1) + effect(rng, firm, 1)
    assert_near_exact({"formula": f"y {TWO}"}, with_responses(frame, rng, 0.3))


def test_probes_are_added_where_links_are_strong():
    probed = fit({"formula": f"y {TWO}"}, workers(0.6, spread=(3, 3, 0.2)), probes=8)
    assert statistics(probed)["probes"] > 8


def test_a_probe_for_each_level_is_exact():
    spec = {"formula": f"y {TWO}"}
    exact, probed = fit(spec, ratings(), "dense"), fit(spec, ratings(), probes=400)
    assert_same_fit(exact, probed, 1e-4, same_errors=False)
    assert statistics(probed)["log_likelihood"] == pytest.approx(statistics(exact)["log_likelihood"], abs=1e-7)
    assert statistics(probed)["probes"] == 280 and statistics(probed)["solver_shift"] == 0


def test_a_variance_of_zero_is_found():
    frame = ratings().assign(y=lambda own: own.z - own.groupby("item").z.transform("mean") + own.person % 5)
    probed = fit({"formula": f"y {TWO}"}, frame)
    assert estimates(probed)["var(Intercept|item)"] == 0 and statistics(probed)["boundary"]
    assert_same_fit(fit({"formula": f"y {TWO}"}, frame, "dense"), probed, 1e-4, same_errors=False)


def test_the_stated_errors_are_the_real_ones():
    """Other keys for the same items draw other probes."""
    spec, frame = {"formula": f"y {TWO}", "effects": False}, workers(0.5)
    exact, ratios = fit(spec, frame, "dense"), []
    for seed in range(20):
        probed = fit(spec, frame.assign(item=frame["item"] + 1_000 * seed))
        own = statistics(probed)
        missed = own["log_likelihood"] - statistics(exact)["log_likelihood"]
        moved = max(
            abs(estimates(probed)[name] - estimates(exact)[name]) / errors(exact)[name] for name in errors(exact)
        )
        ratios.append([missed / own["log_likelihood_error"], moved / own["solver_shift"]])
    spread = np.sqrt(np.mean(np.square(ratios), axis=0))
    assert ((spread > 0.5) & (spread < 1.8)).all()


@pytest.mark.parametrize("spec", [{"formula": f"y {TWO}"}, {"formula": f"binary {TWO}", "family": "bernoulli"}])
def test_row_order_shards_and_where_products_are_made_change_nothing(spec, monkeypatch):
    frame = workers(0.4, parts=2).assign(item=lambda own: "firm " + own["item"].astype(str))
    first = fit(spec, frame, shards=1)
    monkeypatch.setattr(links, "_GATHERED", 0)
    second = fit(spec, frame.sample(frac=1, random_state=1), shards=4)
    assert_same_fit(first, second, 1e-6)
    assert statistics(first)["log_likelihood_error"] > 1e-5
    assert statistics(second)["log_likelihood"] == pytest.approx(statistics(first)["log_likelihood"], abs=1e-7)
    np.testing.assert_allclose(effects_of(first, "item").std_error, effects_of(second, "item").std_error, rtol=1e-6)


def test_the_parametric_bootstrap_matches_the_exact_solver():
    spec = {"formula": f"y {TWO}", "replicates": {"method": "parametric", "count": 4, "seed": 1}}
    exact, probed = fit(spec, ratings(), "dense"), fit(spec, ratings())
    np.testing.assert_allclose(list(errors(probed).values()), list(errors(exact).values()), rtol=5e-3)


def test_auto_is_exact_for_small_blocks_and_iterative_for_large_ones():
    assert statistics(nestmix.fit({"formula": f"y {TWO}"}, ratings()))["probes"] is None
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"person": rng.integers(0, 12_000, 50_000), "item": rng.integers(0, 9_000, 50_000)})
    frame["x"] = rng.normal(size=len(frame))
    frame["y"] = effect(rng, frame.person, 1) + effect(rng, frame["item"], 0.5) + rng.normal(size=len(frame))
    large = nestmix.fit({"formula": f"y {TWO}"}, frame, memory="600MB")
    assert large.converged and "iterative" in str(large) and "iteratively" in statistics(large)["notes"]
    for name, truth in {"var(Intercept|person)": 1, "var(Intercept|item)": 0.25, "var(Residual)": 1}.items():
        assert abs(estimates(large)[name] - truth) < 3.5 * errors(large)[name]


def test_options_that_cannot_act_are_refused_or_noted():
    with pytest.raises(nestmix.SpecError, match="'probes' serve the iterative solver"):
        fit({"formula": f"y {TWO}"}, ratings(), "dense", 16)
    joint = [{"group": "_all", "factor": "day", "covariance": "exchangeable"}, {"group": "person"}]
    with pytest.raises(nestmix.DataError, match=r"exchangeable.*needs the exact solver"):
        fit({"formula": "y ~ x", "random": joint}, ratings())
    assert "have no effect" in statistics(fit({"formula": "y ~ x + (1 | person)"}, ratings()))["notes"]
    assert "has no effect" in statistics(fit({"formula": f"y {TWO}"}, ratings(), "auto", 32))["notes"]


@pytest.mark.parametrize("key", [{"df": "kenward-roger"}, {"interval": "profile"}])
def test_what_needs_the_exact_solver_gets_it(key, monkeypatch):
    spec, frame = {"formula": f"y {TWO}"}, ratings(600)
    with pytest.raises(nestmix.DataError, match="needs the exact solver"):
        fit(spec | key, frame)
    monkeypatch.setattr(solvers, "_CUBED", 1.0)
    assert statistics(nestmix.fit(spec, frame))["probes"] and not statistics(nestmix.fit(spec | key, frame))["probes"]


def test_by_groups_and_plausible_values_use_it():
    frame = ratings().assign(third=lambda own: own.index % 3, other=lambda own: own.y + own.z / 5)
    by = fit({"formula": f"y {TWO}", "by": "third"}, frame)
    alone = fit({"formula": f"y {TWO}"}, frame[frame.third == 1])
    for column in ("log_likelihood", "log_likelihood_error", "solver_shift"):
        assert by.fit[column][1].as_py() == pytest.approx(statistics(alone)[column], rel=1e-6)
    spec = {"formula": f"score {TWO}", "plausible_values": {"score": ["y", "other"]}}
    pooled = fit(spec, frame)
    assert_same_fit(fit(spec, frame, "dense"), pooled, 0.01, same_errors=False)
    assert statistics(pooled)["solver_shift"] > 0 and statistics(pooled)["log_likelihood_error"] is None


def test_a_saved_result_predicts_and_compare_allows_for_the_error(tmp_path):
    frame = workers(0.5).assign(z=lambda own: np.cos(own.index))
    specs = [{"formula": f"y {TWO}{more}", "method": "ml"} for more in ("", " + z")]
    exact = [fit(spec, frame, "dense") for spec in specs]
    probed = [fit(spec, frame, out=tmp_path / str(at)) for at, spec in enumerate(specs)]
    np.testing.assert_allclose(*(own[0].predict(frame, "mu")["mu"] for own in (probed, exact)), atol=1e-3)
    printed = command("compare", tmp_path / "0", tmp_path / "1")
    low, high = re.search(
        r"p lies between (\S+) and (\S+);", " ".join((printed.stdout + printed.stderr).split())
    ).groups()
    assert float(low) < exact[0].compare(exact[1])["lr_p"][1].as_py() < float(high)


def test_a_cluster_gives_the_same_fit(monkeypatch):
    spec, frame = {"formula": f"y {TWO}"}, ratings()
    here = fit(spec, frame)
    monkeypatch.setattr(links, "_GATHERED", 0)
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", protocol="tcp", **options) as client:
        there = fit(spec, frame, client=client, shards=2)
    assert_same_fit(here, there, 1e-6)


def test_conjugate_gradients_solve_and_integrate():
    rng = np.random.default_rng(0)
    axes, spectrum = np.linalg.qr(rng.normal(size=(60, 60)))[0], rng.uniform(0.05, 2, 60)
    matrix, right = axes * spectrum @ axes.T, np.column_stack([rng.normal(size=60), np.zeros(60), axes[:, 0]])
    found = descend(matrix.__matmul__, right, np.full(3, 1e-12))
    np.testing.assert_allclose(found.solution, np.linalg.solve(matrix, right), atol=1e-9)
    expected = np.log(spectrum) @ (axes.T @ right) ** 2
    np.testing.assert_allclose([found.quadrature(np.log, column) for column in range(3)], expected, atol=1e-9)
    assert np.isnan(descend((-matrix).__matmul__, right[:, :1], np.full(1, 1e-12)).solution).all()


@pytest.mark.parametrize("solver", ["dense", "iterative"])
@pytest.mark.parametrize(
    ("response", "family", "factor"), [("binary", "bernoulli", "row"), ("count", "nbinomial", "of_person")]
)
def test_many_coefficients_get_the_errors_of_the_objective(solver, response, family, factor, monkeypatch):
    """The expected errors come from a difference of the gradient for every parameter."""
    frame = ratings().assign(row=lambda own: own.index % 30, of_person=lambda own: own.person % 12)
    spec, gradients = {"formula": f"{response} {TWO} + C({factor})", "family": family}, []
    evaluate = crossed_likelihood.CrossedLaplace.gradient
    monkeypatch.setattr(
        crossed_likelihood.CrossedLaplace, "gradient", lambda *given: gradients.append(1) or evaluate(*given)
    )
    quick, used = fit(spec, frame, solver), len(gradients)
    monkeypatch.setattr(crossed_likelihood, "_MOST_DIFFERENCED", 1_000)
    differenced = fit(spec, frame, solver)
    np.testing.assert_allclose(quick.estimates["std_error"], differenced.estimates["std_error"], rtol=1e-3)
    assert factor != "row" or used < len(gradients) - used - 15
