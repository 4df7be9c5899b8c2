"""Both sides of each size at which the code changes path give one answer. docs/thresholds.md lists the sizes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nestmix
from awkward import awkward_frame
from support import assert_same_fit, statistics

HUGE = 10**12
# Each size with a value that small data lie above, and one that they lie below. Empty arrays must stay below.
ALGEBRA = {
    "design.collinearity._AT_ONCE": (5, 1_000),
    "engines.cells._BLAS_ADVANTAGE": (0, HUGE),
    "kernels.long_rows._MANY": (1, HUGE),
    "kernels.sparse_rows._MOST_DENSE_ENTRIES": (0, HUGE),
    "kernels.stacks._SMALL": (1, HUGE),
    "shards.sharding._FEWEST_PACKED": (0, HUGE),
}
LINEAR = {
    "engines.linear.derivatives._FEW_EFFECTS": (0, HUGE),
    "engines.linear.derivatives._FEW_SCORES": (0, HUGE),
    "engines.linear.derivatives._VALUES_AT_ONCE": (50, HUGE),
    "kernels.stacks._LARGE": (2, HUGE),
}
ROBUST = {
    "engines.linear.shifted._LARGE": (0, HUGE),
    "inference.cr2._LARGE": (0, HUGE),
    "inference.whole_clusters._VALUES_AT_ONCE": (2_000, HUGE),
}
WEIGHTED = {
    "inference.effective_clusters._VALUES_AT_ONCE": (100, HUGE),
    "inference.explained_variance._ROWS_AT_ONCE": (100, HUGE),
}
SERIES = {"engines.residuals.occasions._LONG": (0, HUGE), "engines.residuals.survey._CHUNK_ROWS": (100, HUGE)}
DENSE_BLOCK = {
    "engines.crossed.cholesky._WORTH_SCIPY": (0, HUGE),
    "engines.crossed.dense_block._WORTH_THREADS": (0, HUGE),
}
ITERATIVE = {"engines.crossed.links._WORTH_THREADS": (0, HUGE), "engines.crossed.links._COLUMNS_AT_ONCE": (8, 32)}
LAPLACE = {"engines.crossed.laplace.CHUNK_ROWS": (200, HUGE)}
QUADRATURE = {
    "engines.quadrature.information._MOST_SHIFTS": (0, HUGE),
    "engines.quadrature.information._VALUES_IN_CACHE": (5_000, HUGE),
    "estimation.likelihoods.generalized._MANY_INSIDE": (0, HUGE),
}
CROSSED = "(1 | g) + (1 | item)"
CASES = {
    "linear": (LINEAR, "y ~ x + site + state * stamp + (1 + x | g) + (1 | g:sub)", {"df": "satterthwaite"}),
    "cr2": (ROBUST, "y ~ x + stamp + (1 | g/sub)", {"vce": {"type": "cr2"}}),
    "weighted": (WEIGHTED, "y ~ x + state + (1 | g)", {"weights": {"columns": {"observation": "row_weight"}}}),
    "series": (SERIES, "y ~ x + state + (1 | g)", {"residuals": {"structure": "ar", "time": "visit"}}),
    "dense block": (DENSE_BLOCK, f"y ~ site + state * pop + {CROSSED}", {}),
    "iterative": (ITERATIVE, f"y ~ site + x + {CROSSED}", {"optimizer": {"crossed": "iterative"}}),
    "laplace": (LAPLACE, f"count ~ x + stamp + {CROSSED}", {"family": "poisson"}),
    "quadrature": (QUADRATURE, "count ~ x + site + (1 | g/sub)", {"family": "poisson"}),
}


@pytest.mark.parametrize("case", CASES)
def test_both_sides_give_one_fit(case, monkeypatch):
    sizes, formula, keys = CASES[case]
    if case == "quadrature":
        # Small fits take their information from differences, and would not reach these paths.
        monkeypatch.setattr("nestmix.estimation.likelihoods.generalized._CHEAP_WORK", 0)
    frame, fits = awkward_frame(7, ratio=1e4), []
    for side in (0, 1):
        for name, values in (ALGEBRA | sizes).items():
            monkeypatch.setattr(f"nestmix.{name}", values[side])
        fits.append(nestmix.fit(formula, frame, **keys))
    assert_same_fit(*fits, within=1e-4)
    assert statistics(fits[0])["log_likelihood"] == pytest.approx(statistics(fits[1])["log_likelihood"], abs=1e-6)
    assert_allclose(*(fit.estimates["df"].to_numpy(zero_copy_only=False) for fit in fits), rtol=1e-4)
    assert fits[0].notes == fits[1].notes


def pairs_frame(pairs, ratio):
    """Twins, whose `site` is shared and whose raw `year` is not."""
    rng = np.random.default_rng(8)
    pair = np.repeat(np.arange(pairs), 2)
    site = rng.integers(0, 9, pairs)[pair]
    year = rng.integers(2015, 2021, 2 * pairs)
    y = site * (year - 2018) / 10 + np.sqrt(ratio) * rng.normal(size=pairs)[pair] + rng.normal(size=2 * pairs)
    return pd.DataFrame({"pair": pair, "twin": np.arange(2 * pairs) % 2, "site": site, "year": year, "y": y})


@pytest.mark.parametrize(
    ("random", "keys", "shards", "ratio"),
    [
        (" + (1 | pair)", {}, 1, 1e5),
        (" + (1 | pair)", {}, 8, 1e5),
        ("", {"residuals": {"structure": "ar", "time": "twin", "group": "pair"}}, 1, 10.0),
    ],
    ids=["chunks", "pilot", "series"],
)
def test_many_pairs_give_the_regression_on_their_sums_and_differences(random, keys, shards, ratio):
    """At their real sizes: several chunks in a shard, a start from one shard, and a search that spares the Hessian."""
    frame = pairs_frame(120_000, ratio)
    result = nestmix.fit(f"y ~ 0 + C(site) + C(site):year{random}", frame, shards=shards, method="ml", **keys)
    assert result.converged
    estimates = result.params
    if random:
        variances = estimates["var(Residual)"] + np.array([2 * estimates["var(Intercept|pair)"], 0])
    else:
        variances = estimates["var(Residual)"] * (1 + estimates["rho"] * np.array([1, -1]))

    # A pair's sum and difference are independent, and each site has its own regression.
    rotation = np.array([[1, 1], [1, -1]]) / np.sqrt(2 * variances)[:, None]
    squares = np.zeros(2)
    for site, rows in frame.groupby("site"):
        columns = np.column_stack([np.ones(len(rows)), rows.year - 2018, rows.y])
        whitened = (rotation @ columns.reshape(-1, 2, 3)).reshape(-1, 3)
        triangle = np.linalg.qr(whitened, "r")
        coefficients = np.linalg.solve(triangle[:2, :2], triangle[:2, 2])
        squares += ((whitened @ np.append(-coefficients, 1)).reshape(-1, 2) ** 2).sum(axis=0)
        name, error = f"C(site)[{site}]:year", 1 / abs(triangle[1, 1])
        assert estimates[name] == pytest.approx(coefficients[1], abs=1e-5 * error)
        assert result.bse[name] == pytest.approx(error, rel=1e-6)
    # At the maximum, each variance is the mean of its squares.
    assert_allclose(squares, len(frame) / 2, rtol=1e-5)
    expected = -(len(frame) / 2 * np.log(2 * np.pi * variances).sum() + squares.sum()) / 2
    assert statistics(result)["log_likelihood"] == pytest.approx(expected, abs=1e-5)


def test_counts_beyond_the_table_of_factorials():
    frame = awkward_frame(9)
    frame["count"] = np.random.default_rng(9).poisson(20_000 + 100 * frame["count"])
    result = nestmix.fit("count ~ 1", frame, family="poisson")
    expected = stats.poisson.logpmf(frame["count"], frame["count"].mean()).sum()
    assert statistics(result)["log_likelihood"] == pytest.approx(expected, abs=1e-5)


def test_many_copies_of_a_logit_give_its_estimates():
    """At their real sizes: several chunks in a shard, coarser grids first, and the information in one pass."""
    frame, copies = awkward_frame(10), 220
    many = pd.concat([frame.assign(g=frame.g + 100 * copy) for copy in range(copies)])
    small, large = (
        nestmix.fit("binary ~ state * pop + (1 | g)", rows, family="bernoulli", shards=1) for rows in (frame, many)
    )
    assert small.converged and large.converged
    assert_allclose((large.params - small.params) / small.bse, 0, atol=1e-4)
    assert_allclose(large.bse * np.sqrt(copies), small.bse, rtol=1e-3)
    assert statistics(large)["log_likelihood"] == pytest.approx(copies * statistics(small)["log_likelihood"], abs=1e-4)


@pytest.mark.parametrize("side", [0, 1])
def test_probes_follow_the_exact_solver_whichever_links_shape_them(side, monkeypatch):
    sizes = {"_MOST_SHIFTS": (1, 32), "_MOST_LEVELS_LINKED": (3, 500), "_MOST_PAIRS": (0, HUGE)}
    for name, values in sizes.items():
        monkeypatch.setattr(f"nestmix.engines.crossed.probes.{name}", values[side])
    frame = awkward_frame(11, ratio=100, rows=3_000, groups=300, items=150)
    exact, probed = (
        nestmix.fit(f"y ~ site + state * stamp + {CROSSED}", frame, optimizer={"crossed": solver})
        for solver in ("dense", "iterative")
    )
    assert probed.converged
    # The solver adds probes until it expects a shift below 0.02 standard errors.
    assert_allclose((probed.params - exact.params) / exact.bse, 0, atol=0.02)
    assert_allclose(probed.bse, exact.bse, rtol=0.02)
