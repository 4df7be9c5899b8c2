"""Likelihoods with several peaks, against a search of the whole range."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import nestmix
from support import estimates, statistics


def few_large_and_tiny(seed):
    rng = np.random.default_rng(seed)
    sizes = np.r_[rng.integers(30, 100, 3), rng.integers(1, 3, 2)]
    g = np.repeat(np.arange(len(sizes)), sizes)
    effects = rng.normal(size=len(sizes)) * np.where(sizes < 5, 2.5, 0.05)
    return pd.DataFrame({"g": g, "y": effects[g] + rng.normal(size=len(g))})


def one_way_profile(frame, ratios, reml):
    """The closed form of the profiled log likelihood, at each ratio of the variances."""
    groups = frame.groupby("g").y
    sizes, means = groups.size().to_numpy(), groups.mean().to_numpy()
    weights = sizes / (1 + np.outer(ratios, sizes))
    centre = weights @ means / weights.sum(axis=1)
    squares = ((frame.y - groups.transform("mean")) ** 2).sum() + (weights * (means - centre[:, None]) ** 2).sum(axis=1)
    count, log_det = len(frame) - reml, np.log(sizes / weights).sum(axis=1) + reml * np.log(weights.sum(axis=1))
    return -(log_det + count * (1 + np.log(2 * np.pi * squares / count))) / 2


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_highest_peak_is_found(method):
    ratios, several = np.r_[0, np.geomspace(1e-5, 100, 3000)], 0
    for seed in range(60):
        frame = few_large_and_tiny(seed)
        profile = one_way_profile(frame, ratios, method == "reml")
        rises = np.r_[True, np.diff(profile) > 0, False]
        if (rises[:-1] & ~rises[1:]).sum() > 1:
            several += 1
            result = nestmix.fit({"formula": "y ~ 1 + (1 | g)", "method": method, "lr_test": False}, frame)
            assert result.converged
            assert statistics(result)["log_likelihood"] == pytest.approx(profile.max(), abs=1e-4), seed
    assert several >= 5


def test_a_count_model_does_not_stop_below_the_model_without_effects():
    sizes, means = np.array([90, 80, 85, 1, 1]), np.array([5, 5, 5, 14, 0])
    g = np.repeat(np.arange(5), sizes)
    frame = pd.DataFrame({"g": g, "y": means[g] + np.where(sizes[g] > 1, np.arange(len(g)) % 5 - 2, 0)})
    nodes = np.linspace(-8, 8, 4001)

    def log_likelihood(intercept, sd):
        logs = stats.poisson.logpmf(frame.y.to_numpy()[:, None], np.exp(intercept + sd * nodes))
        by_group = np.add.reduceat(logs, np.r_[0, np.cumsum(sizes)[:-1]]) + stats.norm.logpdf(nodes)
        return (special.logsumexp(by_group, axis=1) + np.log(nodes[1] - nodes[0])).sum()

    best = -optimize.minimize_scalar(lambda b: -log_likelihood(b, 0.0), (1, 2)).fun
    assert all(log_likelihood(b, sd) < best for b in (1.4, 1.6, 1.8) for sd in (0.1, 0.3, 0.6, 1.0))
    spec = {"formula": "y ~ (1 | g)", "family": "poisson", "optimizer": {"start": {"var(Intercept|g)": 1.0}}}
    result = nestmix.fit(spec, frame)
    assert statistics(result)["log_likelihood"] == pytest.approx(best, abs=1e-6)
    assert estimates(result)["var(Intercept|g)"] == 0


def nested_pairs(seed):
    """Four pairs of rows give one slope with little noise, and the groups' means give another."""
    rng = np.random.default_rng(seed)
    h = np.repeat(np.arange(12), [2, 1, 1, 1, 2, 1, 1, 1, 2, 1, 1, 2])
    x = rng.normal(size=16)
    means = np.bincount(h, x) / np.bincount(h)
    y = rng.normal(size=6)[h // 2] + (0.4 * means + 0.1 * rng.normal(size=12))[h] + 0.1 * rng.normal(size=16)
    return pd.DataFrame({"g": h // 2, "h": h, "x": x, "y": y})


def nested_deviance(theta, frame):
    same_g, same_h = (np.equal.outer(column, column) for column in frame[["g", "h"]].to_numpy().T)
    root = np.linalg.cholesky(np.eye(len(frame)) + theta[0] ** 2 * same_g + theta[1] ** 2 * same_h)
    whitened = np.linalg.solve(root, np.column_stack([np.ones(len(frame)), frame.x, frame.y]))
    squares = np.linalg.lstsq(whitened[:, :2], whitened[:, 2])[1][0]
    return 2 * np.log(np.diag(root)).sum() + len(frame) * (1 + np.log(2 * np.pi * squares / len(frame)))


@pytest.mark.parametrize("by", [{}, {"by": "copy"}])
def test_a_peak_at_which_two_variances_are_large_together(by):
    frame = nested_pairs(11)
    climbs = [optimize.minimize(nested_deviance, start, (frame,)) for start in ((1, 0), (1, 1), (5, 5), (20, 20))]
    peaks = [-climb.fun / 2 for climb in climbs]
    assert max(peaks) > min(peaks) + 0.05
    copies = pd.concat([frame.assign(copy=copy) for copy in range(8 if by else 1)])
    result = nestmix.fit({"formula": "y ~ x + (1 | g/h)", "method": "ml"} | by, copies)
    assert statistics(result)["log_likelihood"] == pytest.approx(max(peaks), abs=1e-5)


def test_a_count_model_does_not_end_below_those_it_contains():
    rng = np.random.default_rng(3)
    g, x = np.repeat(np.arange(10), 3), rng.normal(size=30)
    y = rng.poisson(np.exp(0.5 + 0.8 * x + rng.normal(size=10)[g])) * (rng.random(30) > 0.35)
    spec, frame = {"formula": "y ~ x + (1 | g)"}, pd.DataFrame({"g": g, "x": x, "y": y})
    heights = [
        [
            statistics(nestmix.fit(spec | zeros | {"family": name}, frame))["log_likelihood"]
            for name in ("poisson", "nbinomial")
        ]
        for zeros in ({}, {"zero_inflation": "1"})
    ]
    assert all(np.diff(heights, axis=axis).min() > -1e-5 for axis in (0, 1))


def fit_truncated(seed, points=1):
    rng = np.random.default_rng(seed)
    site, x = rng.integers(20, size=110), rng.normal(size=110)
    mean = np.exp(0.5 + 0.5 * x + 1.3 * rng.normal(size=20)[site])
    frame = pd.DataFrame({"site": site, "x": x, "y": rng.negative_binomial(mean / 4, 1 / 5)})
    spec = {"formula": "y ~ x + (1 | site)", "family": "nbinomial", "dispersion": "constant", "truncated": True}
    return nestmix.fit(spec | {"integration": {"points": points}, "optimizer": {"iterations": 25}}, frame[frame.y > 0])


def test_a_spike_of_laplace_is_passed_over_for_truncated_counts():
    result = fit_truncated(20)
    # From glmmTMB 1.1.5, started at a small variance.
    assert result.converged and statistics(result)["log_likelihood"] == pytest.approx(-77.701924, abs=1e-5)


def test_a_regression_that_runs_off_is_not_the_start():
    result = fit_truncated(5, points=40)
    # From maximizing the integrals by the trapezoid rule, with SciPy.
    assert result.converged and statistics(result)["log_likelihood"] == pytest.approx(-158.3857, abs=5e-3)
    assert estimates(result)["x"] == pytest.approx(0.66248, abs=1e-3)


def test_a_fit_that_ends_on_a_spike_blames_the_integration():
    result = fit_truncated(7)
    assert not result.converged and "overstates the likelihood" in statistics(result)["notes"]
