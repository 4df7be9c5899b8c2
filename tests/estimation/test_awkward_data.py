"""Raw years and timestamps, scales a millionfold apart, large variances, rare levels and uneven groups."""

import numpy as np
import pytest

import nestmix
from awkward import (
    assert_as_orthonormal_columns,
    assert_as_whole_laplace,
    assert_as_whole_matrices,
    awkward_frame,
    coefficient_names,
)

# Fixed parts, each with its rank and the variance ratio at which it is tried.
FIXED = {
    "trends": ("x + state + state:year + state:I(year^2)", 37, 1.0),
    "scales": ("state * pop", 24, 1.0),
    "between": ("site + x", 11, 1e5),
    "stamps": ("x + site + state * stamp", 34, 1e4),
}
WEIGHTS = {"columns": {"observation": "row_weight", "g": "group_weight"}, "conditional": True}
LAPLACE = {"integration": {"method": "laplace"}}
# The response and random part, and the other keys.
LINEAR = {
    "slopes": ("(1 + x | g)", {"method": "reml", "df": "satterthwaite"}),
    "weights": ("(1 | g/sub)", {"weights": WEIGHTS}),
    "precision": ("(1 | g)", {"weights": {"columns": {"observation": "row_weight"}, "kind": "precision"}}),
    "robust": ("(1 | g)", {"vce": {"type": "robust"}}),
    "robust slopes": ("(1 + x | g) + (1 | g:sub)", {"vce": {"type": "robust"}}),
    "ar": ("(1 | g)", {"residuals": {"structure": "ar", "time": "visit"}, "method": "reml"}),
    "unequal": ("(1 | g/sub)", {"residuals": {"by": "arm"}}),
    "iterative": ("(1 | g) + (1 | item)", {"optimizer": {"crossed": "iterative"}}),
}
GENERALIZED = {
    "logit": ("binary", "(1 | g)", {"family": "bernoulli"}),
    "weights": ("count", "(1 | g)", {"family": "poisson", "weights": WEIGHTS}),
    "crossed": ("count", "(1 | g) + (1 | item)", {"family": "poisson", **LAPLACE}),
    "ordinal": ("rank", "(1 | g)", {"family": "ordinal"}),
}


def fitted(fixed, response, random, keys, seed):
    terms, rank, ratio = FIXED[fixed]
    spec, frame = {"formula": f"{response} ~ {terms} + {random}", **keys}, awkward_frame(seed, ratio)
    result = nestmix.fit(spec, frame, shards=1 + seed % 3)
    assert result.converged
    assert len(coefficient_names(result)) == rank - (response == "rank")
    return result, spec, frame


@pytest.mark.parametrize("fixed", FIXED)
@pytest.mark.parametrize(
    ("seed", "random", "method"),
    [(0, "(1 | g)", "ml"), (1, "(1 | g/sub)", "reml"), (2, "(1 | g) + (1 | item)", "reml")],
)
def test_random_intercepts_give_what_whole_matrices_give(fixed, seed, random, method):
    result, _, frame = fitted(fixed, "y", random, {"method": method}, seed)
    assert_as_whole_matrices(result, frame, method == "reml")


@pytest.mark.parametrize("fixed", FIXED)
@pytest.mark.parametrize("kind", LINEAR)
def test_a_linear_fit_is_that_of_orthonormal_columns(fixed, kind):
    assert_as_orthonormal_columns(*fitted(fixed, "y", *LINEAR[kind], seed=list(LINEAR).index(kind)))


@pytest.mark.parametrize("fixed", FIXED)
@pytest.mark.parametrize("kind", GENERALIZED)
def test_a_generalized_fit_is_that_of_orthonormal_columns(fixed, kind):
    result, spec, frame = fitted(fixed, *GENERALIZED[kind], seed=list(GENERALIZED).index(kind))
    # In one shard, a crossed twin would take the compiled engine, whose information is found in another way.
    assert_as_orthonormal_columns(result, spec, frame, shards=2 if kind == "crossed" else 1)
    if kind == "crossed":
        assert_as_whole_laplace(result, frame, "count")


@pytest.mark.parametrize(
    ("terms", "rank"),
    [
        ("state * (year + I(year^2))", 36),
        ("0 + state:year + state:I(year^2)", 24),
        ("state * pop + site * stamp", 43),
        ("state * year + site * year", 42),
        ("state + zone * year", 22),
        ("state * C(year) + state:pop", 60),
        ("state + size + state:size", 12),
        ("state + nearly_size", 13),
        ("state + state:year + state:nearly_year", 36),
    ],
)
def test_a_column_is_dropped_if_it_is_collinear_and_only_then(terms, rank):
    frame = awkward_frame(4)
    frame["size"] = frame.groupby("state")["pop"].transform("mean")
    frame["nearly_size"] = frame["size"] + 300 * frame.x
    frame["nearly_year"] = frame.year + 1e-3 * frame.x
    result = nestmix.fit(f"y ~ {terms} + (1 | g)", frame, shards=2, method="reml")
    assert result.converged
    assert len(coefficient_names(result)) == rank
    assert_as_whole_matrices(result, frame, reml=True)


def test_levels_that_differ_a_millionfold_in_the_response_are_no_exact_fit():
    frame = awkward_frame(5)
    frame["y"] += frame.groupby("state")["pop"].transform("min") / 100
    assert_as_whole_matrices(nestmix.fit("y ~ state + x + (1 | g)", frame, method="ml"), frame, reml=False)


def test_an_exact_fit_is_still_refused():
    frame = awkward_frame(5)
    frame["y"] = frame.groupby("state").y.transform("mean") * (frame.year - 2000)
    with pytest.raises(nestmix.DataError, match="fits 'y' exactly"):
        nestmix.fit("y ~ state * year + (1 | g)", frame)


@pytest.mark.parametrize("ratio", [1e6, 1e8, 1e10])
def test_a_factor_of_the_groups_keeps_its_digits_under_any_variance(ratio):
    spec, frame = {"formula": "y ~ site + x + (1 | g/sub)", "method": "reml"}, awkward_frame(6, ratio)
    assert_as_orthonormal_columns(nestmix.fit(spec, frame), spec, frame)


def test_a_small_base_level_keeps_its_slope_in_dense_columns_too():
    frame = awkward_frame(7).query("state in ['s00', 's05', 's10']").reset_index(drop=True)
    frame["pop"] *= np.where(frame.state == "s10", 100, 1)
    result = nestmix.fit("y ~ state * pop + (1 | g)", frame)
    assert len(coefficient_names(result)) == 6
    assert_as_whole_matrices(result, frame, reml=True)


def test_slopes_that_are_collinear_to_single_precision_are_dropped():
    frame = awkward_frame(7)
    frame["total"] = (frame.x + frame.row_weight).astype("float32")
    result = nestmix.fit("y ~ state * (x + row_weight + total) + (1 | g)", frame)
    assert not [name for name in coefficient_names(result) if "total" in name]
    assert_as_whole_matrices(result, frame, reml=True)


def test_a_factor_of_the_groups_keeps_its_digits_under_large_counts():
    frame = awkward_frame(8)
    frame["count"] = np.random.default_rng(8).poisson(np.exp(11 + 0.1 * frame.x + 2 * np.sin(frame.g)))
    spec = {"formula": "count ~ site + x + (1 | g)", "family": "poisson"}
    assert_as_orthonormal_columns(nestmix.fit(spec, frame), spec, frame)
