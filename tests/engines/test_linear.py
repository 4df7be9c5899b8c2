"""The nested linear engine against dense calculations."""

import numpy as np
import pytest

import dense
import internals
import nestmix
from nestmix.kernels.householder import absorb
from support import assert_same_fit, errors, estimates, nested_frame, statistics

FRAME = nested_frame(1, (10, 3, 2), 3)
WEIGHTED = FRAME.assign(wa=FRAME.a % 3 + 1, wb=FRAME.b % 2 + 1, wc=FRAME.c % 3 + 1, w=FRAME.n % 3 + 1)
X = dense.design(FRAME, "1", "x", "z")


def matrix(values, group, terms):
    def entry(row, column):
        first, second = sorted((row, column), key=terms.index)
        return values[f"var({row}|{group})" if row == column else f"cov({first},{second}|{group})"]

    return np.array([[entry(row, column) for column in terms] for row in terms])


def four_levels(values):
    return (
        dense.block(FRAME, ["a"], ["1", "x"], matrix(values, "a", ["Intercept", "x"]))
        + dense.block(FRAME, ["b"], ["1", "z"], np.diag([values["var(Intercept|b)"], values["var(z|b)"]]))
        + dense.block(FRAME, ["c"], ["1"], values["var(Intercept|c)"])
        + values["var(Residual)"] * np.eye(len(FRAME))
    )


FOUR_LEVELS = "y ~ x + z + (1 + x | a) + (1 + z || b) + (1 | c)"


def test_the_kernel_is_a_qr_reduction():
    rows = np.random.default_rng(0).normal(size=(5, 12))
    rows[1, 3:7] = 2 * rows[0, 3:7]
    starts, left, kept = np.array([0, 1, 3, 7, 12]), rows.copy(), np.zeros((2, 5, 4))
    absorb(kept, left, starts.view(np.uint64))
    left[:2] = 0
    for group in range(4):
        own = slice(*starts[group : group + 2])
        found = kept[:, :, group].T @ kept[:, :, group] + left[:, own] @ left[:, own].T
        np.testing.assert_allclose(found, rows[:, own] @ rows[:, own].T, atol=1e-13)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_likelihood_matches_dense_away_from_the_optimum(method):
    function = internals.likelihood({"formula": FOUR_LEVELS, "method": method}, FRAME)
    point = internals.point_of(function, internals.some_point(function))
    values = dict(zip(function.parameters.names, function.parameters.report(point.vector), strict=True))
    covariance = four_levels(values)
    assert point.value == pytest.approx(dense.log_likelihood(X, FRAME.y, covariance, method == "reml"), abs=1e-9)
    np.testing.assert_allclose(list(values.values())[:3], dense.gls(X, FRAME.y, covariance)[0], atol=1e-11)


RANDOM = [
    [{"group": "a", "terms": "x + z", "covariance": name}, {"group": "b", "terms": "x"}, {"group": "c"}]
    for name in (
        *("unstructured", "independent", "exchangeable", "identity"),
        {"fixed": [[0.7], [None, None], [0, 0.1, None]]},
        {"pattern": [[1], [None, 1], [2, 2, None]]},
    )
]


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_gradients_match_finite_differences(random, method):
    columns = {"a": "wa", "b": "wb", "c": "wc", "observation": "w"}
    weights = {"kind": "frequency", "columns": columns, "conditional": True}
    spec = {"formula": "y ~ x + z", "random": random, "method": method, "weights": weights}
    internals.assert_gradient_matches_differences(internals.likelihood(spec, WEIGHTED))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_errors_come_from_the_observed_information(method):
    frame = nested_frame(3, (25, 3), 3, slope=1.2)
    result = nestmix.fit({"formula": "y ~ x + (1 + x | a) + (1 | b)", "method": method}, frame)
    names, x = list(estimates(result))[2:], dense.design(frame, "1", "x")
    in_a, in_b = dense.same(frame, "a"), dense.same(frame, "b")

    def covariance(v):
        return in_a * (x @ np.array([[v[0], v[2]], [v[2], v[1]]]) @ x.T) + v[3] * in_b + v[4] * np.eye(len(frame))

    def profile(v):
        return dense.log_likelihood(x, frame.y.to_numpy(), covariance(v), method == "reml")

    best = np.array([estimates(result)[name] for name in names])
    assert np.abs(dense.gradient(profile, best)).max() < 1e-5
    expected = np.sqrt(np.diag(np.linalg.inv(-dense.hessian(profile, best, 2e-4))))
    np.testing.assert_allclose([errors(result)[name] for name in names], expected, rtol=2e-5)
    fixed = np.sqrt(np.diag(dense.gls(x, frame.y, covariance(best))[1]))
    np.testing.assert_allclose([errors(result)["Intercept"], errors(result)["x"]], fixed, rtol=1e-10)


def test_effects_are_the_conditional_means_and_deviations():
    result = nestmix.fit({"formula": FOUR_LEVELS}, FRAME, shards=3)
    values = estimates(result)
    inverse = np.linalg.inv(four_levels(values))
    residuals = FRAME.y - X @ list(values.values())[:3]
    sigmas = {
        "a": (["Intercept", "x"], matrix(values, "a", ["Intercept", "x"])),
        "b": (["Intercept", "z"], np.diag([values["var(Intercept|b)"], values["var(z|b)"]])),
        "c": (["Intercept"], np.array([[values["var(Intercept|c)"]]])),
    }
    for depth, (group, (terms, sigma)) in enumerate(sigmas.items(), 1):
        table = result.effects(group).to_pandas()
        assert list(table.columns) == [*"abc"[:depth], "term", "estimate", "std_error"]
        assert len(table) == FRAME[group].nunique() * len(terms)
        z = dense.design(FRAME, "1", *terms[1:])
        for key, own in table.groupby(group):
            loading = sigma @ (z * (FRAME[group] == key).to_numpy()[:, None]).T
            np.testing.assert_allclose(own.estimate, loading @ inverse @ residuals, atol=1e-9)
            np.testing.assert_allclose(own.std_error**2, np.diag(sigma - loading @ inverse @ loading.T), atol=1e-9)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("vce", ["oim", "robust"])
def test_integer_weights_equal_copies_at_three_levels(method, vce):
    columns = {"a": "wa", "b": "wb", "observation": "w"}
    spec = {"formula": "y ~ x + z + (1 | a/b) + (0 + x | a)", "method": method, "vce": {"type": vce}}
    weighted = nestmix.fit(spec | {"weights": {"kind": "frequency", "columns": columns, "conditional": True}}, WEIGHTED)
    copied = nestmix.fit(spec, dense.copies(WEIGHTED, columns))
    assert_same_fit(weighted, copied)
    for key in ("n_obs", "log_likelihood", "bic", "lr_chi2"):
        assert statistics(weighted)[key] == pytest.approx(statistics(copied)[key], abs=1e-7)


def test_precision_weights_divide_the_residual_variance():
    frame = FRAME.assign(w=FRAME.n / 3)
    result = nestmix.fit(
        {"formula": "y ~ x + z + (1 | a)", "weights": {"kind": "precision", "columns": {"observation": "w"}}}, frame
    )
    in_a = dense.same(frame, "a")
    best, value = dense.maximum(
        lambda v: dense.log_likelihood(X, frame.y, v[0] * in_a + np.diag(v[1] / frame.w), reml=True), [1.0, 3.0]
    )
    assert statistics(result)["log_likelihood"] == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(list(estimates(result).values())[3:], best, rtol=1e-5)


def test_a_fixed_variance_is_held_and_the_rest_maximized():
    random = [{"group": "a", "terms": "x", "covariance": {"fixed": [[0.4], [None, None]]}}]
    result = nestmix.fit({"formula": "y ~ x + z", "random": random}, FRAME)

    def profile(v):
        covariance = dense.block(FRAME, ["a"], ["1", "x"], [[0.4, v[1]], [v[1], v[0]]]) + v[2] * np.eye(len(FRAME))
        return dense.log_likelihood(X, FRAME.y, covariance, reml=True)

    best = np.array(list(estimates(result).values())[4:])
    assert (estimates(result)["var(Intercept|a)"], errors(result)["var(Intercept|a)"]) == (0.4, None)
    assert statistics(result)["log_likelihood"] == pytest.approx(profile(best), abs=1e-9)
    assert np.abs(dense.gradient(profile, best)).max() < 1e-5
    expected = np.sqrt(np.diag(np.linalg.inv(-dense.hessian(profile, best, 1e-4))))
    np.testing.assert_allclose(list(errors(result).values())[4:], expected, rtol=1e-4)


def test_without_random_effects_it_is_least_squares():
    result = nestmix.fit({"formula": "y ~ x + z"}, FRAME, shards=3)
    beta, squares = np.linalg.lstsq(X, FRAME.y)[:2]
    variance = squares[0] / (len(FRAME) - 3)
    np.testing.assert_allclose(list(estimates(result).values()), [*beta, variance])
    np.testing.assert_allclose(list(errors(result).values())[:3], np.sqrt(variance * np.diag(np.linalg.inv(X.T @ X))))
    assert statistics(result)["lr_chi2"] is None


@pytest.mark.parametrize("terms", ["1", "1 + x", "1 + x + z", "0 + x + z"])
@pytest.mark.parametrize("size", [0.0, 1e-6, 1.0, 1e5])
def test_the_compiled_pass_over_one_level_gives_the_general_sums(terms, size, monkeypatch):
    """With groups of one row, more groups than a tile, a slope that is constant in some, and weights of all sizes."""
    rng = np.random.default_rng(2)
    frame = nested_frame(3, (170, 1, 1), 3).assign(x=lambda rows: np.where(rows.a % 5 == 0, 2.0, rows.x) + 1e3)
    frame = frame.assign(w=rng.lognormal(0, 2, len(frame)), wa=rng.lognormal(0, 2, 170)[frame.a])
    weights = {"columns": {"observation": "w", "a": "wa"}, "conditional": True}
    function = internals.likelihood({"formula": f"y ~ x + z + ({terms} | a)", "weights": weights}, frame)

    def evaluated():
        point = internals.point_of(function, size * internals.some_point(function))
        return point.value, point.gradient, function.information(point.points, None, final=True)

    compiled = evaluated()
    monkeypatch.setattr("nestmix.engines.linear.shard_sums.has_one_level", lambda chunk: False)
    for figure, general in zip(compiled, evaluated(), strict=True):
        np.testing.assert_allclose(figure, general, rtol=1e-9, atol=1e-8 * np.abs(general).max())
