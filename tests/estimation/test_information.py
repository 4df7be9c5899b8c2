"""Information from a pass or two, and climbs on coarser grids, against differences on the grid that was asked for."""

import numpy as np
import pytest

import nestmix
from nestmix.estimation.likelihoods import generalized as generalized_likelihood
from nestmix.estimation.likelihoods.linear import LinearLikelihood
from nestmix.estimation.search.surface import Surface
from nestmix.kernels import strips
from support import assert_same_fit, errors, estimates, nested_frame, statistics

FRAME = nested_frame(5, (40, 3), 7)
FRAME = FRAME.assign(
    item=np.arange(len(FRAME)) % 13, f=[f"f{row % 17}" for row in range(len(FRAME))], w=1.0 + FRAME.b % 3
)
FRAME["y"] += np.sin(FRAME["item"]) + 0.5 * np.cos(3 * FRAME["item"]) * FRAME.z


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(
    "random", ["(1 + x | a) + (1 | a:b)", "(1 + x || a)", "(1 + x | a) + (1 | a:b) + (1 + z | item)"]
)
def test_linear_information_is_the_gradients_derivative(random, method, monkeypatch):
    spec = {"formula": f"y ~ x + z + f + {random}", "method": method}
    analytic = nestmix.fit(spec, FRAME, shards=2)
    monkeypatch.setattr(LinearLikelihood, "information", Surface.information)
    assert_same_fit(analytic, nestmix.fit(spec, FRAME))


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": "binary ~ x + z + f + (1 + x | a)", "family": "bernoulli"},
        {"formula": "binary ~ x + z + f + (1 | a/b)", "family": "bernoulli", "link": "probit"},
        {"formula": "binary ~ x + z + f + (1 | a/b)", "family": "bernoulli", "integration": {"method": "laplace"}},
        {"formula": "count ~ x + z + f + (1 | a/b)", "family": "nbinomial", "weights": {"columns": {"b": "w"}}},
        {"formula": "rank ~ x + z + f + (1 + x | a)", "family": "ordinal", "integration": {"method": "mvaghermite"}},
        {"formula": "positive ~ x + z + f + (1 + x | a)", "family": "gamma", "integration": {"points": 3}},
    ],
    ids=lambda spec: f"{spec['family']} {spec.get('integration', '')}",
)
def test_the_way_of_large_fits_gives_the_errors_of_differences(spec, monkeypatch):
    monkeypatch.setattr(generalized_likelihood, "_CHEAP_WORK", np.inf)
    differenced = nestmix.fit(spec, FRAME)
    monkeypatch.setattr(generalized_likelihood, "_CHEAP_WORK", 0)
    found = nestmix.fit(spec, FRAME, shards=2)
    assert_same_fit(differenced, found, 1e-4, same_errors=False)
    assert errors(found) == pytest.approx(errors(differenced), rel=3e-4)
    assert statistics(found)["integration"] == statistics(differenced)["integration"]


def test_a_path_of_many_effects_gets_a_grid_by_its_size():
    spec = {"formula": "binary ~ x + z + (1 + x + z || a) + (1 + x + z || a:b)", "family": "bernoulli"}
    chosen = nestmix.fit(spec | {"where": "a < 15"}, FRAME)
    asked = nestmix.fit(spec | {"where": "a < 15", "integration": {"points": 3, "check": False}}, FRAME)
    assert "the integration uses 3 points for each" in statistics(chosen)["notes"]
    assert statistics(chosen)["quadrature_shift"] is not None
    assert estimates(chosen) == pytest.approx(estimates(asked), abs=1e-6)


def test_large_top_level_groups_leave_the_coefficients_information_exact(monkeypatch):
    frame = nested_frame(2, (6, 250), 8).assign(level=lambda own: np.sin(own.a) + 0.1 * own.z)
    spec = {"formula": "binary ~ x + level + C(n) + poly(z, 5) + (1 | a/b)", "family": "bernoulli"}
    with monkeypatch.context() as patch:
        patch.setattr(Surface, "differenced_information", None)
        found = nestmix.fit(spec, frame)
    monkeypatch.setattr(generalized_likelihood.NestedGeneralized, "_affords_information", lambda self: False)
    assert errors(found) == pytest.approx(errors(nestmix.fit(spec, frame)), rel=5e-4)


def test_strips_on_several_threads_change_no_digit(monkeypatch):
    spec = {"formula": "count ~ x + (1 + x | a) + (1 | a:b)", "family": "nbinomial", "integration": {"points": 3}}
    whole = nestmix.fit(spec, FRAME, shards=1)
    monkeypatch.setattr(strips, "_WORK_OF_A_STRIP", 2_000)
    assert estimates(nestmix.fit(spec, FRAME, shards=1)) == estimates(whole)
