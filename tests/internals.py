"""A likelihood without a fit, for tests of values and gradients at chosen points."""

from types import SimpleNamespace

import numpy as np

import dense
from nestmix.estimation.engine_choice import likelihood_of
from nestmix.estimation.preparation.prepare import prepare
from nestmix.execution.executor import InlineExecutor
from nestmix.run.model_data import open_data
from nestmix.shards.sharding import shard_data
from nestmix.spec.loading import load_spec


def likelihood(spec, frame, shards=2):
    executor, spec = InlineExecutor(2**32), load_spec(spec)
    source = open_data(executor, spec, frame)
    return likelihood_of(executor, prepare(executor, shard_data(executor, source, spec, shards), spec, {}).batch)


def point_of(function, x):
    """`points` has it as the optimizer does: as a batch of one."""
    points = function.evaluate(function.fits, np.array([x], float))
    figures = {name: getattr(points, name)[0] for name in ("x", "value", "gradient", "valid")}
    return SimpleNamespace(points=points, vector=function.vectors(points)[0], **figures)


def some_point(function, seed=1):
    """Well away from the optimum, and valid for every family."""
    parameters = function.parameters
    vector = np.random.default_rng(seed).uniform(0.1, 0.35, parameters.count)
    vector[parameters.spans[1]] += parameters.random.diagonal(0.3)
    family = parameters.family
    vector[parameters.spans[2]] += np.append(
        np.full(family.inflation, -0.6), range(len(family.auxiliary) - family.inflation)
    )
    return vector[function.searched]


def assert_gradient_matches_differences(function):
    x = some_point(function)
    point = point_of(function, x)
    assert point.valid
    numeric = dense.gradient(lambda other: point_of(function, other).value, x, 1e-4)
    np.testing.assert_allclose(point.gradient, numeric, rtol=1e-7, atol=1e-7 * np.abs(numeric).max())
