"""Simulated trials in which month, arm and region have no effect, and how often an answer rejects or covers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.special import expit

import nestmix

BATCH, PATIENTS, MONTHS = 25, 48, [0, 3, 6, 9, 12]
INTERCEPT, SLOPE, VARIANCE, SLOPE_VARIANCE = 0.2, 0.5, 1.0, 0.5
RHO, ALPHA, INFLATION, CUT = 0.4, 0.5, 0.3, 1.0
VALUES = [f"value{number}" for number in range(5)]
NULL_TERMS = "month + arm + region"


def sample(number: int, linear: bool) -> pd.DataFrame:
    """`y` has a slope in x and a random intercept; `flat` has only the intercept, and `plain` only the slope."""
    rng = np.random.default_rng([23, number, linear])
    patient = np.repeat(np.arange(PATIENTS), len(MONTHS))
    rows = len(patient)
    x, effect = rng.normal(size=rows), rng.normal(0, VARIANCE**0.5, PATIENTS)[patient]
    eta = INTERCEPT + SLOPE * x + effect

    def respond(predictor: np.ndarray) -> np.ndarray:
        return rng.normal(predictor) if linear else rng.binomial(1, expit(predictor))

    columns = {"sample": number, "id": patient, "month": np.tile(MONTHS, PATIENTS), "x": x, "effect": effect}
    columns |= {"arm": np.array(list("abc"))[patient % 3], "region": np.array(["north", "south"])[patient // 3 % 2]}
    columns |= {"y": respond(eta), "flat": respond(INTERCEPT + effect), "plain": respond(INTERCEPT + SLOPE * x)}
    columns["sloped"] = respond(eta + rng.normal(0, SLOPE_VARIANCE**0.5, PATIENTS)[patient] * x)
    columns |= _autoregressive(rng) if linear else _other_families(rng, eta)
    return pd.DataFrame(columns | _plausible_values(rng, rows))


def _autoregressive(rng: np.random.Generator) -> dict[str, np.ndarray]:
    visits = np.arange(len(MONTHS))
    root = np.linalg.cholesky(RHO ** np.abs(visits - visits[:, None]))
    noise = rng.normal(size=(PATIENTS, len(visits))) @ root.T
    return {"visit": np.tile(visits, PATIENTS), "serial": noise.ravel()}


def _other_families(rng: np.random.Generator, eta: np.ndarray) -> dict[str, np.ndarray]:
    mean = np.exp(eta + 1)
    return {
        "count": rng.poisson(mean),
        "spread": rng.poisson(mean * rng.gamma(1 / ALPHA, ALPHA, len(eta))),
        "inflated": rng.poisson(mean) * (rng.random(len(eta)) > INFLATION),
        "grade": np.digitize(eta - INTERCEPT + rng.logistic(size=len(eta)), [-CUT, CUT]),
    }


def _plausible_values(rng: np.random.Generator, rows: int) -> dict[str, np.ndarray]:
    """Draws of a covariate that has no effect, given a measurement of it with a reliability of 0.6."""
    measured = rng.normal(0, 0.6**0.5, rows)
    return {name: measured + rng.normal(0, 0.4**0.5, rows) for name in VALUES}


class Trials:
    """A batch of samples, linear or logistic, with the fits that several checks share."""

    def __init__(self, numbers: range, linear: bool) -> None:
        self.numbers, self.linear = numbers, linear
        self.rows = pd.concat([sample(number, linear) for number in numbers], ignore_index=True)

    def fit(self, formula: str, **keys: Any) -> nestmix.Result:
        family = {} if self.linear else {"family": "bernoulli"}
        return nestmix.fit({"formula": formula, "by": "sample", "effects": False} | family | keys, self.rows)

    @cached_property
    def null(self) -> nestmix.Result:
        return self.fit(f"flat ~ {NULL_TERMS} + (1 | id)")

    @cached_property
    def sloped(self) -> nestmix.Result:
        return self.fit("y ~ x + arm + (1 | id)", effects=True)

    def mean(self, eta: np.ndarray, slope: bool = False) -> np.ndarray:
        """The true mean over the random intercept, or its derivative by η."""
        if self.linear:
            return np.ones_like(eta) if slope else eta
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        chance = expit(eta[:, None] + VARIANCE**0.5 * nodes)
        return (chance * (1 - chance) if slope else chance) @ weights / weights.sum()

    def averaged(self, figure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """For each sample, the mean over its rows of a function of the true fixed part."""
        return figure(INTERCEPT + SLOPE * self.rows.x.to_numpy()).reshape(len(self.numbers), -1).mean(axis=1)


def rows_of(table: pa.Table, **labels: Any) -> pd.DataFrame:
    frame = table.to_pandas().set_index("sample")
    for column, value in labels.items():
        frame = frame[frame[column] == value]
    return frame


def rejects(table: pa.Table, column: str = "p_value", **labels: Any) -> pd.Series:
    """Among the tests that are given."""
    return rows_of(table, **labels)[column].dropna() < 0.05


def covers(table: pa.Table, truth: Any, **labels: Any) -> pd.Series:
    """An interval that is not given is a miss."""
    frame = rows_of(table, **labels)
    return (frame.conf_low <= truth) & (truth <= frame.conf_high)
