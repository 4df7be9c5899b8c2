"""The compiled engines for small models, against the plain engines and dense calculations."""

import functools
from dataclasses import is_dataclass, replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import internals
import nestmix
from nestmix.engines.crossed.small_laplace import SmallLaplace
from nestmix.engines.crossed.small_linear import SmallLinear
from nestmix.engines.fit_rows import FitRows, Variation
from nestmix.engines.model_rows import rows_of
from nestmix.engines.quadrature.grid import Rule
from nestmix.estimation.crossed.small_likelihoods import SmallCrossed, SmallSums
from nestmix.model.covariance_space import CovarianceSpace
from support import errors, estimates, nested_frame

RULE = Rule("laplace", (1,))
SLOPES = "~ x + (1 + x | b) + (1 + z | i) + (1 | j)"
PRECISION = {"weights": {"kind": "precision", "columns": {"observation": "n"}}}
FREQUENCY = {"weights": {"kind": "frequency", "columns": {"observation": "n"}}}
SAMPLING = {"weights": {"columns": {"observation": "n", "b": "w"}, "conditional": True}}


@functools.cache
def awkward_frame():
    """Most cells are empty, some groups have one row, and in one group the slope's column is constant."""
    frame, rng = nested_frame(5, (10, 3), 3), np.random.default_rng(5)
    frame["i"] = rng.choice(7, len(frame), p=np.arange(1, 8) / 28)
    frame["j"], frame["w"] = rng.integers(0, 5, len(frame)), 0.5 + frame.b % 4
    frame.loc[frame.b == frame.b.mode()[0], "x"] = 0.7
    assert frame.groupby("b").size().min() == 1
    return frame


def prepared(spec):
    function = internals.likelihood(spec, awkward_frame(), shards=1)
    rows = function.executor.map(rows_of, function.batch.shards, function.batch.models)[0]
    return function.model, FitRows(rows, np.array([0, len(rows.y)]))


def three_samples(whole):
    """The first has two groups, and so lacks some crossed levels."""
    groups = whole.rows.tree.starts[0]
    return replace(whole, starts=groups[[0, 2, len(groups) // 2, -1]])


def some_factors(model, count, scales=(1.0, 1.0, 1.0)):
    random, rng = model.parameters.random, np.random.default_rng(2)
    thetas = random.diagonal(0.4) + rng.uniform(0.1, 0.4, (count, random.count))
    by_block = zip(*(random.factors(theta).values for theta in thetas), strict=True)
    return [scale * np.array(factors) for scale, factors in zip(scales, by_block, strict=False)]


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, np.asarray(expected, float), rtol=0, atol=tolerance * np.abs(expected).max())


def arrays_in(value):
    if is_dataclass(value):
        value = tuple(vars(value).values())
    return [array for part in value for array in arrays_in(part)] if isinstance(value, tuple) else [value]


def assert_same_bits(first, at, second, other):
    for left, right in zip(arrays_in(first), arrays_in(second), strict=True):
        if left is not None:
            np.testing.assert_array_equal(left[at], right[other])


def laplace_at(engine, model, x, remember=False):
    coefficients, theta, auxiliary = model.parameters.split(x)
    factors = model.parameters.random.factors(theta)
    by_fit = [factor[None] for factor in factors.values]
    points = engine.evaluate(np.array([0]), coefficients[None], by_fit, auxiliary[None], RULE, remember)
    by_theta = sum(
        np.tensordot(*pair, 2) for pair in zip(factors.tangents, (by[0] for by in points.by_factors), strict=True)
    )
    assert not points.unsettled[0]
    return points.value[0], np.concatenate([points.by_coefficients[0], by_theta, points.by_auxiliary[0]])


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": f"binary {SLOPES}", "family": "bernoulli"},
        {"formula": f"successes {SLOPES}", "family": "binomial", "trials": "n", "link": "probit"},
        {"formula": f"rank {SLOPES}", "family": "ordinal", **FREQUENCY},
        {"formula": f"count {SLOPES}", "family": "nbinomial", "dispersion": "constant", "exposure": "n"},
        {"formula": "share ~ x + (1 | b) + (1 | i)", "family": "beta"},
        {"formula": "positive ~ x + (1 + x + z || b) + (1 | i)", "link": "log"},
    ],
)
def test_laplace_matches_the_plain_engine(spec):
    model, fit_rows = prepared(spec)
    plain, engine = internals.likelihood(spec, awkward_frame(), shards=2), SmallLaplace(fit_rows, model)
    for scale in (1.0, 0.0, 3.0):
        x = internals.some_point(plain)
        x[model.parameters.spans[1]] *= scale
        (value, gradient), expected = laplace_at(engine, model, x, remember=True), internals.point_of(plain, x)
        assert value == pytest.approx(expected.value, abs=1e-9)
        assert_close(gradient, expected.gradient, 1e-9)


@pytest.mark.parametrize(
    "spec",
    [{"formula": f"binary {SLOPES}", "family": "bernoulli"}, {"formula": f"count {SLOPES}", "family": "poisson"}],
)
def test_laplace_settles_under_huge_variances_from_distant_modes(spec):
    model, fit_rows = prepared(spec)
    plain, engine = internals.likelihood(spec, awkward_frame(), shards=2), SmallLaplace(fit_rows, model)
    x = internals.some_point(plain)
    laplace_at(engine, model, x, remember=True)
    x[model.parameters.spans[1]] *= 300
    (value, gradient), expected = laplace_at(engine, model, x), internals.point_of(plain, x)
    assert value == pytest.approx(expected.value, abs=1e-6)
    assert_close(gradient, expected.gradient, 1e-6)


@pytest.mark.parametrize("separate", [True, False])
def test_a_laplace_fit_does_not_depend_on_the_others(separate):
    model, whole = prepared({"formula": f"count {SLOPES}", "family": "nbinomial"})
    responses = np.random.default_rng(0).poisson(2.0, (3, len(whole.rows.y))).astype(float)
    batch = three_samples(whole) if separate else replace(whole, variation=Variation(3, responses, {}))
    fits, factors = np.array([2, 0, 1, 2, 1]), some_factors(model, 5)
    coefficients, auxiliary = np.linspace(-1, 1, 10).reshape(5, 2), np.linspace(0, 1, 5)[:, None]
    factors[0][4] = np.nan
    engine = SmallLaplace(batch, model)
    together = engine.evaluate(fits, coefficients, factors, auxiliary, RULE, False)
    assert np.isfinite(together.value).tolist() == [True] * 4 + [False]
    for at, fit in enumerate(fits[:4]):
        point = (coefficients[[at]], [factor[[at]] for factor in factors], auxiliary[[at]], RULE, False)
        assert_same_bits(together, at, engine.evaluate(fits[[at]], *point), 0)
        alone = FitRows(batch[fit], np.array([0, len(batch[fit].y)]))
        assert_same_bits(together, at, SmallLaplace(alone, model).evaluate(np.array([0]), *point), 0)


def test_laplace_remembers_modes_only_when_asked_and_says_when_they_have_not_settled():
    model, whole = prepared({"formula": f"binary {SLOPES}", "family": "bernoulli"})
    engine, fits = SmallLaplace(three_samples(whole), model), np.arange(3)
    point = (fits, np.zeros((3, 2)), some_factors(model, 3), np.zeros((3, 0)))
    engine.evaluate(*point, RULE, np.array([True, False, True]))
    assert engine.evaluate(*point, replace(RULE, iterations=1), False).unsettled.tolist() == [False, True, False]


def whitened(covariance, columns):
    """L⁻¹·columns and log|LL′|, in extended precision, which LAPACK lacks."""
    rows, log_det = np.hstack([covariance, columns]), 0
    for pivot in range(len(rows)):
        log_det += np.log(rows[pivot, pivot])
        rows[pivot] /= np.sqrt(rows[pivot, pivot])
        rows[pivot + 1 :] -= np.outer(rows[pivot, pivot + 1 : len(rows)], rows[pivot])
    return rows[:, len(rows) :], log_det


def dense_sums(rows, model, factors, shared):
    """M, log|V|, their first derivatives and the second ones, for rows whose groups have no weights."""
    random, space, count = model.parameters.random, CovarianceSpace(model.parameters.random), len(rows.y)
    nested = np.eye(rows.tree.count(0))[rows.tree.group_of_rows(0), :, None] * rows.z.T[:, None]
    crossed = np.zeros((count, rows.crossed.size))
    crossed[np.arange(count), rows.crossed.index] = rows.crossed.values
    root = np.sqrt(rows.weights.at(1, rows.tree))[:, None].astype(np.longdouble)
    z = root * np.hstack([nested.reshape(count, -1), crossed])
    u = root * np.column_stack([*rows.x.dense, rows.y])
    placements = random.path * rows.tree.count(0) + list(model.structure.crossed)
    blocks = [item.block for item in placements for _ in range(item.copies)]
    loaded = z @ block_diag(*(factors[block] for block in blocks))
    both, log_det = whitened(np.eye(count) + loaded @ loaded.T, np.hstack([z, u]))
    z, u = np.split(both, [z.shape[1]], axis=1)
    information, scores = (z.T @ z).astype(float), (z.T @ u).astype(float)
    directions = np.array(
        [
            block_diag(*(direction if other == block else 0 * factors[other] for other in blocks))
            for block, of_block in space.directions.items()
            for direction in of_block
        ]
    )
    middle = 2 * scores @ shared @ scores.T - information
    second = np.einsum("kab,lba->kl", directions @ information, directions @ middle)
    return [u.T @ u, log_det, -scores.T @ directions @ scores, np.tensordot(directions, information, 2), second]


def weighted_dense_sums(rows, model, factors, shared):
    """A group's weight counts copies of it."""
    if (weights := rows.weights.conditional[0]) is None:
        return dense_sums(rows, model, factors, shared)
    groups = FitRows(rows, rows.tree.starts[0])
    by_group = [dense_sums(groups[group], model, factors, shared) for group in range(len(weights))]
    return [np.tensordot(weights, np.array(parts), 1) for parts in zip(*by_group, strict=True)]


def assert_linear_matches_dense(batch, model, scales=(1.0, 1.0, 1.0), tolerances=(1e-11, 1e-11)):
    engine, fits = SmallLinear(batch, model), np.arange(len(batch))[::-1]
    factors, columns = some_factors(model, len(fits), scales), len(batch.rows.x.dense) + 1
    shared = np.random.default_rng(3).normal(size=(len(fits), columns, columns))
    shared = shared @ shared.mT
    sums = engine.sums(fits, factors, shared)
    found = sums.derivatives
    for at, fit in enumerate(fits):
        rows = batch[fit]
        gram, log_det, *derivatives = weighted_dense_sums(rows, model, [factor[at] for factor in factors], shared[at])
        # The intercept's entry is tiny under a huge variance, and needs its own digits.
        lengths = np.sqrt(np.outer(np.diag(gram), np.diag(gram)))
        assert_close(sums.lower[at] / lengths, gram / lengths, tolerances[0])
        assert sums.log_det[at] == pytest.approx(float(log_det), rel=tolerances[0], abs=1e-12)
        for actual, expected in zip((found.gram, found.log_det, found.second), derivatives, strict=True):
            assert_close(actual[at], expected, tolerances[1])
        if model.spec.weight_kind == "precision":
            assert sums.totals.count[at] == len(rows.y)
            assert sums.totals.log_precision[at] == pytest.approx(np.log(rows.weights.rows).sum())
        else:
            assert sums.totals.count[at] == pytest.approx(rows.weights.total(rows.tree).sum())
        assert_same_bits(sums, at, engine.sums(fits[[at]], [factor[[at]] for factor in factors], shared[[at]]), 0)


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": f"y {SLOPES}", "offset": "z", **PRECISION},
        {"formula": "y ~ x + z + (1 + x + z || b) + (1 | i)", **FREQUENCY},
        {"formula": "y ~ 0 + (1 | b) + (1 | i)"},
        {"formula": "y ~ 1", "random": [{"group": "_all", "terms": "0 + x + z", "covariance": "identity"}]},
        {"formula": "y ~ x + (1 + x + z | b)"},
        {"formula": "y ~ x + (1 + x | b)", **SAMPLING},
    ],
)
@pytest.mark.parametrize("separate", [True, False])
def test_linear_sums_match_dense(spec, separate):
    model, whole = prepared(spec)
    responses = whole.rows.y + np.random.default_rng(0).normal(size=(2, len(whole.rows.y)))
    batch = three_samples(whole) if separate else replace(whole, variation=Variation(2, responses, {}))
    assert_linear_matches_dense(batch, model)


@pytest.mark.parametrize(("levels", "with_responses"), [((0,), False), ((0,), True), ((1,), False), ((0, 1), True)])
def test_linear_versions_may_differ_in_their_weights(levels, with_responses):
    (model, whole), rng = prepared({"formula": "y ~ x + (1 + x | b)", **SAMPLING}), np.random.default_rng(1)
    counts = (whole.rows.tree.count(0), len(whole.rows.y))
    weights = {level: rng.choice([0.0, 0.5, 3.0], (3, counts[level])) for level in levels}
    responses = rng.normal(size=(3, counts[1])) if with_responses else None
    assert_linear_matches_dense(replace(whole, variation=Variation(3, responses, weights)), model)


@pytest.mark.parametrize("ratios", [(0, 0, 0), (0, 1, 1), (1, 0, 1), (1e5, 1, 1), (1, 1e5, 0), (1e5, 1e5, 1e5)])
def test_linear_sums_keep_their_digits_under_zero_and_huge_variances(ratios):
    model, whole = prepared({"formula": f"y {SLOPES}", **PRECISION})
    assert_linear_matches_dense(whole, model, np.sqrt(ratios), (1e-7, 1e-7))


def test_nested_sums_lose_no_digits_to_a_huge_variance():
    model, whole = prepared({"formula": "y ~ x + (1 | b)"})
    assert_linear_matches_dense(whole, model, [np.sqrt(1e5)], (1e-12, 1e-11))


def test_a_linear_fit_that_cannot_be_evaluated_spares_the_others():
    model, whole = prepared({"formula": f"y {SLOPES}"})
    factors = some_factors(model, 3)
    factors[0][0], factors[1][2] = np.nan, np.inf
    sums = SmallLinear(three_samples(whole), model).sums(np.arange(3), factors)
    assert np.isfinite(sums.log_det).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": "count ~ x + (1 | a) + (1 | b) + (1 | i)", "family": "poisson"},
        {"formula": "count ~ x + (1 | b)", "family": "poisson"},
    ],
)
def test_other_models_are_left_to_the_plain_engines(spec):
    assert not isinstance(internals.likelihood(spec, awkward_frame(), shards=1), SmallCrossed)


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": f"y {SLOPES}", "df": "kenward-roger"},
        {"formula": "y ~ x + (1 + x + z || b) + (1 | i)", "method": "ml", "interval": "profile", **PRECISION},
        {"formula": "count ~ x + (1 + x | b) + (1 + z || i)", "family": "poisson"},
        {"formula": "rank ~ x + (1 | b) + (1 | i) + (1 | j)", "family": "ordinal", **FREQUENCY},
    ],
)
def test_a_fit_in_one_shard_is_compiled_and_equals_that_in_two(spec):
    frame = awkward_frame()
    frame = frame.assign(y=frame.y + np.sin(frame.i), count=frame["count"] * (1 + frame.i % 3))
    function = internals.likelihood(spec, frame, shards=1)
    assert isinstance(getattr(function, "sums", function), SmallSums | SmallCrossed)
    compiled, plain = (nestmix.fit(spec, frame, shards=shards) for shards in (1, 2))
    assert_close(list(estimates(compiled).values()), list(estimates(plain).values()), 1e-6)
    np.testing.assert_allclose(*(np.array(list(errors(fit).values()), float) for fit in (compiled, plain)), rtol=1e-3)
    for group in "bi":
        tables = (fit.effects(group).to_pandas().sort_values([group, "term"]) for fit in (compiled, plain))
        np.testing.assert_allclose(*(table[["estimate", "std_error"]] for table in tables), atol=1e-5)


def test_parametric_draws_do_not_depend_on_the_engine():
    replicates = {"method": "parametric", "count": 3, "seed": 1}
    spec = {"formula": "count ~ x + (1 | b) + (1 | i)", "family": "poisson", "replicates": replicates}
    one, two = (nestmix.fit(spec, awkward_frame(), shards=shards) for shards in (1, 2))
    # The same steps end at the same signs of Λ.
    np.testing.assert_allclose(one.iterations["log_likelihood"], two.iterations["log_likelihood"], rtol=1e-7)
    np.testing.assert_allclose(one.replicates["estimate"], two.replicates["estimate"], atol=1e-5)
