"""Estimates that run to infinity are named, and finite ones are not, whatever the rows, weights and tolerance."""

import numpy as np
import pandas as pd
import pytest

import nestmix
from support import errors, estimates, statistics

POISSON = {"formula": "y ~ a + (1 | g)", "family": "poisson", "lr_test": False, "integration": {"method": "laplace"}}


def with_rare_levels(rows, levels, rare):
    """Counts in common levels, after a few rows for each rare one."""
    rng = np.random.default_rng(1)
    g = np.arange(rows) % 40
    frame = pd.DataFrame({"g": g, "a": [f"b{level}" for level in rng.integers(levels, size=rows)]})
    frame["y"] = rng.poisson(np.exp(0.3 + 0.4 * rng.normal(size=40)[g]))
    first = [(level, count) for level, counts in rare.items() for count in counts]
    frame.loc[: len(first) - 1, ["a", "y"]] = pd.DataFrame(first, columns=["a", "y"])
    return frame


def assert_runs_off(result, names):
    assert not result.converged
    assert f"no maximum in {names}, which" in statistics(result)["notes"]


@pytest.mark.parametrize(
    ("levels", "more"),
    [
        (3, {}),
        (60, {}),
        (3, {"family": "nbinomial"}),
        (3, {"family": "ordinal"}),
        (3, {"family": "ordinal", "link": "probit"}),
        (3, {"optimizer": {"tolerance": 1e-4}}),
    ],
)
def test_rare_levels_of_zeros_in_many_rows(levels, more):
    frame = with_rare_levels(30_000, levels, {"r1": [0, 0], "r2": [0], "r3": [0, 1]})
    assert_runs_off(nestmix.fit(POISSON | more, frame.assign(y=frame.y.clip(upper=4))), "a[T.r1], a[T.r2]")


def test_a_rare_base_level_of_zeros_takes_every_coefficient_with_it():
    result = nestmix.fit(POISSON, with_rare_levels(30_000, 2, {"a": [0, 0]}))
    assert_runs_off(result, "Intercept, a[T.b0], a[T.b1]")


def test_a_common_base_level_of_zeros_takes_a_rare_level_with_it():
    frame = with_rare_levels(30_000, 2, {"r": [1, 2]})
    frame.loc[frame.a == "b0", "y"] = 0
    assert_runs_off(nestmix.fit(POISSON, frame), "Intercept, a[T.b1], a[T.r]")


@pytest.mark.parametrize("weight", [1e-3, 1.0, 1e3])
def test_the_weight_of_a_rare_level_does_not_decide(weight):
    spec = POISSON | {"formula": "y ~ 0 + a", "weights": {"columns": {"observation": "w"}}}
    del spec["integration"]
    frame = with_rare_levels(30_000, 2, {"r": [0, 0, 0]})
    frame["w"] = np.where(frame.a == "r", weight, 1.0) * 500
    assert_runs_off(nestmix.fit(spec, frame), "a[r]")
    frame.loc[0, "y"] = 1
    result = nestmix.fit(spec, frame)
    assert result.converged and estimates(result)["a[r]"] == pytest.approx(np.log(1 / 3), abs=1e-4)


def test_a_far_outlier_does_not_hide_a_finite_slope():
    """The outlier is predicted perfectly and the other rows give the odds ratio of a 2 × 2 table."""
    frame = pd.DataFrame({"x": [0.0] * 40 + [1.0] * 40 + [1e5], "y": [0] * 30 + [1] * 10 + [0] * 10 + [1] * 31})
    result = nestmix.fit({"formula": "y ~ x", "family": "bernoulli"}, frame)
    assert result.converged and estimates(result)["x"] == pytest.approx(np.log(9), abs=1e-5)


def test_a_rare_level_without_zeros_has_no_inflation_in_many_rows():
    frame = with_rare_levels(40_000, 1, {"r": [2]})
    frame.loc[5::3, "y"] = 0
    result = nestmix.fit({"formula": "y ~ 1", "family": "poisson", "zero_inflation": "1 + a"}, frame)
    assert result.converged and statistics(result)["boundary"]
    assert [name for name, error in errors(result).items() if error is None] == ["zi:a[T.r]"]
