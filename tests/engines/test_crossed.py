"""The crossed engine against dense calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import dense
import internals
import nestmix
from support import assert_same_fit, command, errors, estimates, nested_frame, statistics, write_spec


def crossed_frame(seed=3):
    frame, rng = nested_frame(seed, (9, 3), 6), np.random.default_rng(seed)
    frame["i"], frame["j"] = rng.integers(0, 7, len(frame)), rng.choice(list("pqrst"), len(frame))
    frame["k"] = frame.a * 10 + rng.integers(0, 3, len(frame))
    frame["y"] += rng.normal(size=7)[frame.i] + rng.normal(size=7)[frame.i] * frame.z
    frame["y"] += frame.j.map(dict(zip("pqrst", rng.normal(size=5), strict=True))) + rng.normal(size=100)[frame.k]
    return frame


FRAME = crossed_frame()
X = dense.design(FRAME, "1", "x")
MIXED = "~ x + (1 + x | a) + (1 | b) + (1 + z | i) + (1 | j)"


def loadings(values, frame=FRAME):
    """For each group, Z times a root of the effects' covariance, and that root."""
    found = {}
    for group, terms in {"a": ["x"], "b": [], "i": ["z"], "j": [], "k": []}.items():
        if f"var(Intercept|{group})" in values:
            sigma = np.diag([values[f"var({term}|{group})"] for term in ["Intercept", *terms]])
            if terms:
                sigma[0, 1] = sigma[1, 0] = values[f"cov(Intercept,{terms[0]}|{group})"]
            spectrum, vectors = np.linalg.eigh(sigma)
            indicators = pd.get_dummies(frame[group]).to_numpy(float)
            z = (indicators[:, :, None] * dense.design(frame, "1", *terms)[:, None]).reshape(len(frame), -1)
            root = np.kron(np.eye(indicators.shape[1]), vectors * np.sqrt(np.abs(spectrum)))
            found[group] = z @ root, root
    return found


def assert_effects(result, mode, covariance):
    first = 0
    for group, (_, root) in loadings(estimates(result)).items():
        own, first = slice(first, first + len(root)), first + len(root)
        table = result.effects(group).to_pandas().sort_values([group, "term"])
        np.testing.assert_allclose(table.estimate, root @ mode[own], atol=1e-6)
        np.testing.assert_allclose(table.std_error**2, np.diag(root @ covariance[own, own] @ root.T), atol=1e-6)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("extra", ["", " + (1 | k)"])
def test_a_linear_fit_matches_dense(method, extra):
    result = nestmix.fit({"formula": f"y {MIXED}{extra}", "method": method}, FRAME, shards=3)
    values = estimates(result)
    z, variance = np.hstack([own for own, _ in loadings(values).values()]), values["var(Residual)"]
    covariance = z @ z.T + variance * np.eye(len(FRAME))
    assert result.converged
    assert statistics(result)["log_likelihood"] == pytest.approx(
        dense.log_likelihood(X, FRAME.y, covariance, method == "reml"), abs=1e-8
    )
    beta, beta_covariance = dense.gls(X, FRAME.y, covariance)
    np.testing.assert_allclose(list(values.values())[:2], beta, atol=1e-9)
    np.testing.assert_allclose(list(errors(result).values())[:2], np.sqrt(np.diag(beta_covariance)), rtol=1e-9)
    posterior = np.linalg.inv(np.eye(z.shape[1]) + z.T @ z / variance)
    assert_effects(result, posterior @ z.T @ (FRAME.y - X @ beta) / variance, posterior)


def test_errors_of_the_variances_match_dense():
    result = nestmix.fit({"formula": "y ~ x + (1 | b) + (1 | i)"}, FRAME)
    parts = np.array([dense.same(FRAME, "b"), dense.same(FRAME, "i"), np.eye(len(FRAME))])
    best = np.array(list(estimates(result).values())[2:])
    information = -dense.hessian(lambda v: dense.log_likelihood(X, FRAME.y, np.tensordot(v, parts, 1), True), best)
    np.testing.assert_allclose(
        list(errors(result).values())[2:], np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-4
    )


def test_a_laplace_fit_matches_dense():
    result = nestmix.fit({"formula": f"count {MIXED}", "family": "poisson"}, FRAME, shards=3)
    values, y = estimates(result), FRAME["count"].to_numpy()
    z, fixed = np.hstack([own for own, _ in loadings(values).values()]), X @ list(values.values())[:2]

    def curvature(v):
        return np.eye(len(v)) + (z.T * np.exp(fixed + z @ v)) @ z

    mode = optimize.root(
        lambda v: z.T @ (np.exp(fixed + z @ v) - y) + v, np.zeros(z.shape[1]), jac=curvature, tol=1e-12
    ).x
    value = dense.log_density({"formula": "count", "family": "poisson"}, values, FRAME, fixed + z @ mode).sum()
    expected = value - (mode @ mode + np.linalg.slogdet(curvature(mode))[1]) / 2
    assert result.converged
    assert statistics(result)["log_likelihood"] == pytest.approx(expected, abs=1e-7)
    assert_effects(result, mode, np.linalg.inv(curvature(mode)))


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": f"y {MIXED}"},
        {"formula": f"y {MIXED} + (1 | k)", "weights": {"kind": "precision", "columns": {"observation": "n"}}},
        {
            "formula": "y ~ x",
            "random": [{"group": "_all", "factor": "i", "covariance": "exchangeable"}, {"group": "b"}],
        },
        {"formula": "y ~ 1", "random": [{"group": "_all", "terms": "0 + x + z", "covariance": "identity"}]},
        {"formula": f"binary {MIXED}", "family": "bernoulli", "link": "probit"},
        {
            "formula": f"rank {MIXED}",
            "family": "ordinal",
            "weights": {"kind": "frequency", "columns": {"observation": "n"}},
        },
        {"formula": f"count {MIXED}", "family": "nbinomial", "dispersion": "constant"},
        {"formula": "positive ~ x + (1 | a) + (1 | b) + (1 | k)", "family": "gamma"},
    ],
)
def test_gradients_match_finite_differences(spec):
    internals.assert_gradient_matches_differences(internals.likelihood(spec, FRAME))


def test_every_spelling_gives_one_fit_and_one_structure():
    spellings = [
        {"formula": "y ~ x + (1 | b) + (1 | i)"},
        {"formula": "y ~ x", "random": [{"group": "_all", "factor": "b"}, {"group": "_all", "factor": "i"}]},
        {"formula": "y ~ x", "random": [{"group": "_all", "factor": "b"}, {"group": "i"}]},
    ]
    results = [nestmix.fit(spec, FRAME) for spec in spellings]
    for result in results:
        assert result.manifest["fits"][0]["structure"] == "crossed: sharded by b; i in one dense block"
        np.testing.assert_allclose(list(estimates(result).values()), list(estimates(results[0]).values()), rtol=1e-7)


def test_factors_that_cross_within_a_group_stay_in_the_shards(tmp_path, monkeypatch):
    spec = {"formula": "y ~ x + (1 | a) + (1 | b) + (1 | k)", "method": "ml"}
    assert "nested: a > b; k crossed within a" in command("check", write_spec(tmp_path, FRAME, **spec)).stdout
    inside = nestmix.fit(spec, FRAME, shards=4)
    values = list(estimates(inside).values())
    covariance = sum(v * dense.same(FRAME, key) for v, key in zip(values[2:], "abk", strict=False)) + values[
        5
    ] * np.eye(len(FRAME))
    assert statistics(inside)["log_likelihood"] == pytest.approx(dense.log_likelihood(X, FRAME.y, covariance), abs=1e-8)
    monkeypatch.setattr("nestmix.estimation.preparation.prepare._WIDEST_LOCAL", 2)
    moved = nestmix.fit(spec, FRAME)
    assert "dense block" in moved.manifest["fits"][0]["structure"]
    assert_same_fit(inside, moved)
    first, second = (own.effects("k").to_pandas().sort_values("k") for own in (inside, moved))
    np.testing.assert_allclose(first[["k", "estimate", "std_error"]], second[["k", "estimate", "std_error"]], atol=1e-6)


def test_an_exchangeable_factor_may_have_a_negative_covariance():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(np.arange(30), 9), "f": np.tile(np.repeat([1, 2, 3], 3), 30)})
    effects = rng.multivariate_normal(np.zeros(3), 1.35 * np.eye(3) - 0.35, 30)
    frame["y"] = effects[frame.g, frame.f - 1] + 0.4 * rng.normal(size=len(frame))
    result = nestmix.fit(
        {"formula": "y ~ 1", "random": [{"group": "g", "factor": "f", "covariance": "exchangeable"}]}, frame
    )
    cell, group = dense.same(frame, "g", "f"), dense.same(frame, "g")
    best, value = dense.maximum(
        lambda v: dense.log_likelihood(
            np.ones((270, 1)), frame.y, v[0] * cell + v[1] * (group - cell) + v[2] * np.eye(270), True
        ),
        [1.0, -0.3, 0.16],
    )
    assert estimates(result)["cov(f|g)"] < 0
    assert statistics(result)["log_likelihood"] == pytest.approx(value, abs=1e-7)
    np.testing.assert_allclose(list(estimates(result).values())[1:], best, rtol=1e-4)


def test_quadrature_works_on_a_small_grid_and_is_refused_on_a_large_one():
    small = FRAME.assign(i=FRAME.i % 2, count=FRAME["count"] + 2 * (FRAME.i % 2))
    spec = {"formula": "count ~ x + (1 | a) + (1 | i)", "family": "poisson", "integration": {"points": 9}}
    function = internals.likelihood(spec, small)
    x = internals.some_point(function)
    values = dict(zip(function.parameters.names, function.parameters.report(x), strict=True))
    nodes, log_weights = dense.normal_grid(101)
    given = np.zeros((101, 101))
    for _, own in small.groupby("a"):
        eta = (values["Intercept"] + values["x"] * own.x).to_numpy() + np.sqrt(values["var(Intercept|a)"]) * nodes[
            :, None, None
        ]
        rows = dense.log_density(spec, values, own, eta + np.sqrt(values["var(Intercept|i)"]) * nodes[:, None])
        first, second = (rows[..., (own.i == level).to_numpy()].sum(-1) for level in (0, 1))
        given += np.logaddexp.reduce(first[:, :, None] + second[:, None] + log_weights[:, None, None], axis=0)
    expected = np.logaddexp.reduce((given + log_weights + log_weights[:, None]).ravel())
    assert internals.point_of(function, x).value == pytest.approx(expected, abs=1e-5)
    with pytest.raises(nestmix.DataError, match=r"9\^7 × 9\^1 = 43,046,721 nodes.*laplace"):
        nestmix.fit(spec, FRAME)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"vce": {"type": "robust"}}, "no independent clusters"),
        ({"weights": {"columns": {"observation": "n"}}}, "no independent clusters"),
        ({"weights": {"kind": "frequency", "columns": {"b": "n"}}}, "crossed with another grouping"),
        ({"replicates": {"method": "jackknife"}}, "parametric"),
    ],
)
def test_options_without_meaning_are_refused(options, reason):
    with pytest.raises(nestmix.DataError, match=reason):
        nestmix.fit({"formula": "y ~ x + (1 | b) + (1 | i)"} | options, FRAME)


def test_a_dense_block_that_cannot_fit_is_refused_by_name():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"big": rng.integers(0, 9000, 40_000), "wide": rng.integers(0, 6000, 40_000), "y": rng.normal(size=40_000)}
    )
    with pytest.raises(nestmix.DataError, match=r"'wide' has 5,9\d\d levels.*GB"):
        nestmix.fit(
            {"formula": "y ~ 1 + (1 | big) + (1 | wide)", "optimizer": {"crossed": "dense"}}, frame, memory="1GB"
        )
