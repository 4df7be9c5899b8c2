"""Every residual structure against dense calculations: the likelihood, its derivatives, the scores and the effects."""

import numpy as np
import pytest

import dense
import internals
import repeated_measures as measures
from nestmix.engines.residuals import pattern_sums, series_rows
from repeated_measures import STRUCTURES

FRAME = measures.visits()
PRECISION = {"weights": {"kind": "precision", "columns": {"observation": "w"}}}
MODELS = {
    "no effects": {"formula": "y ~ x"},
    "coded, by arm": {"formula": "y ~ x + f", "method": "ml", "by_arm": True},
    "sites": {"formula": "y ~ x + (1 + x | site)", "method": "ml"} | PRECISION,
    "coded, two levels": {"formula": "y ~ x + f + (1 + x | site) + (0 + x | person)", "by_arm": True},
}


def spec_of(structure, model):
    spec = dict(MODELS[model])
    return spec | {
        "residuals": STRUCTURES[structure] | {"group": "person"} | ({"by": "arm"} if spec.pop("by_arm", 0) else {})
    }


def somewhere(spec, frame=FRAME):
    spec = {key: own for key, own in spec.items() if key != "by_arm"}
    function = internals.likelihood(spec, frame)
    x = function.random.diagonal(0.4) + np.random.default_rng(0).uniform(-0.04, 0.04, function.random.count)
    return function, internals.point_of(function, np.pad(x, (0, function.random.absolute)))


def named(function, vector):
    return dict(zip(function.parameters.names, function.parameters.report(vector), strict=True))


def assert_derivatives(function, point):
    """Along one direction that moves every parameter."""
    direction = np.random.default_rng(1).uniform(0.3, 1, len(point.x)) * (-1) ** np.arange(len(point.x))

    def along(step):
        other = internals.point_of(function, point.x + step * direction)
        return np.append(other.value, other.gradient)

    numeric = dense.gradient(along, np.zeros(1), 1e-4)[0]
    assert point.gradient @ direction == pytest.approx(numeric[0], rel=1e-7, abs=1e-7)
    np.testing.assert_allclose(
        -function.information(point.points, None, True)[0] @ direction, numeric[1:], rtol=1e-6, atol=1e-6
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_likelihood_and_derivatives(structure, model):
    spec = spec_of(structure, model)
    function, point = somewhere(spec)
    values = named(function, point.vector)
    covariance, x = measures.covariance(FRAME, spec, values), measures.fixed_columns(FRAME, spec)
    assert point.value == pytest.approx(dense.log_likelihood(x, FRAME.y, covariance, "method" not in spec), abs=1e-8)
    np.testing.assert_allclose(list(values.values())[: x.shape[1]], dense.gls(x, FRAME.y, covariance)[0], atol=1e-10)
    assert_derivatives(function, point)
    again = function.parameters.internal(np.array(list(values.values())))
    assert named(function, again) == pytest.approx(values, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("structure", ["ar3", "unstructured"])
def test_rows_give_what_their_stored_sums_do(structure, monkeypatch):
    spec = spec_of(structure, "coded, by arm")
    stored = somewhere(spec)[1]
    monkeypatch.setattr(pattern_sums.PatternSums, "worthwhile", staticmethod(lambda *_: False))
    monkeypatch.setattr(series_rows, "MATRIX_VALUES", 2_000)
    function, point = somewhere(spec)
    assert point.value == pytest.approx(stored.value, abs=1e-9)
    assert_derivatives(function, point)


def test_a_fixed_variance_leaves_sigma_to_be_searched():
    random = [{"group": "site", "covariance": {"fixed": [[0.7]]}}, {"group": "person"}]
    spec = {"formula": "y ~ x", "random": random, "residuals": STRUCTURES["ar"]}
    function, point = somewhere(spec)
    covariance = measures.covariance(FRAME, spec, named(function, point.vector))
    assert point.value == pytest.approx(dense.log_likelihood(dense.design(FRAME, "1", "x"), FRAME.y, covariance, True))
    assert_derivatives(function, point)


@pytest.mark.parametrize("structure", ["ar3", "independent", "banded"])
def test_weights_count_copies_at_every_level(structure):
    frame = FRAME.assign(ws=FRAME.site % 2 + 1, wp=FRAME.person % 3 + 1, wo=FRAME.t % 2 + 1)
    columns = {"site": "ws", "person": "wp"} | ({"observation": "wo"} if structure == "independent" else {})
    spec = {"formula": "y ~ x + f + (1 + x | site/person)", "residuals": STRUCTURES[structure], "method": "reml"}
    weights = {"kind": "frequency", "columns": columns, "conditional": True}
    function, point = somewhere(spec | {"weights": weights}, frame)
    copied = internals.likelihood(spec, dense.copies(frame, columns))
    vector = copied.parameters.internal(function.parameters.report(point.vector))
    assert internals.point_of(copied, vector[copied.searched]).value == pytest.approx(point.value, abs=1e-8)
    assert_derivatives(function, point)


@pytest.mark.parametrize("model", ["coded, by arm", "sites", "coded, two levels"])
@pytest.mark.parametrize("structure", ["ar3", "banded", "independent"])
def test_scores_are_the_slopes_of_each_top_level_group(structure, model):
    spec = spec_of(structure, model)
    function, point = somewhere(spec)
    vector, top = point.vector, "site" if "site" in spec["formula"] else "person"
    x, direction = measures.fixed_columns(FRAME, spec), np.random.default_rng(2).uniform(0.3, 1, len(vector))
    restriction = dense.gls(x, FRAME.y, measures.covariance(FRAME, spec, named(function, vector)))[1] * (
        "method" not in spec
    )

    def by_group(step):
        values = named(function, vector + step * direction)
        covariance, left = (
            measures.covariance(FRAME, spec, values),
            FRAME.y.to_numpy() - x @ list(values.values())[: x.shape[1]],
        )
        found = []
        for rows in FRAME.groupby(top).indices.values():
            inverse = np.linalg.inv(covariance[np.ix_(rows, rows)])
            squares = left[rows] @ inverse @ left[rows] + np.trace(restriction @ x[rows].T @ inverse @ x[rows])
            found.append((np.linalg.slogdet(inverse)[1] - squares) / 2)
        return np.array(found)

    count, found = function.parameters.basis.count, []
    working = function.model.mixing.to_working(direction[:count])
    for chunks in function.executor.map(
        lambda shard: list(function.scores(point.points)(shard)), function.batch.shards
    ):
        for own in chunks:
            found += list(
                own.rows.tree.row_sums(own.rows.x.times(working) * own.by_row, 0) + direction[count:] @ own.others
            )
    np.testing.assert_allclose(
        sorted(found), sorted(dense.gradient(by_group, np.zeros(1), 1e-4)[0]), rtol=1e-6, atol=1e-7
    )
