"""The autocorrelation of the residuals within their series, before and after they are normalized."""

from typing import Any

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, to_floats
from nestmix.execution.executor import Executor
from nestmix.execution.parts import lazy
from nestmix.postestimation.predict.normalized import NORMALIZED, STANDARDIZED, Structures, by_series, whiten_series
from nestmix.postestimation.predict.predictions import SAMPLE, series_of, unwhitened
from nestmix.postestimation.predict.request import Request
from nestmix.results.fit_view import FitView

MOST_LAGS = 20


def autocorrelations(executor: Executor, view: FitView, data: Any, shards: int | None) -> tuple[Floats, Floats]:
    """The number of pairs (lags) and the autocorrelations (2, lags) of the standardized and normalized residuals.

    A lag counts rows in the order of time, from 1.
    """
    request = Request([NORMALIZED, SAMPLE], sample_only=True)
    pieces, _, structures = unwhitened(executor, [view], data, request, shards)
    assert structures
    sums = executor.reduce(_lagged_sums, by_series(executor, lazy(series_of, pieces), structures), structures)
    sums = sums[:, sums[0] > 0]
    pairs = sums[0]
    means = sums[1:] / pairs
    return pairs[1:], means[:, 1:] / means[:, :1]


def _lagged_sums(table: pa.Table, structures: Structures) -> Floats:
    """By lag from 0, the number of pairs within a series and the sums of their products: (3, MOST_LAGS + 1)."""
    sums = np.zeros((3, MOST_LAGS + 1))
    for whitened in whiten_series(table, structures):
        standardized = to_floats(whitened.table[STANDARDIZED])
        values = np.array([np.ones(len(standardized)), standardized[whitened.occasions.order], whitened.normalized])
        series = np.cumsum(whitened.occasions.opening)
        for lag in range(min(MOST_LAGS + 1, len(series))):
            earlier = slice(len(series) - lag)
            later = slice(lag, None)
            sums[:, lag] += (values[:, earlier] * values[:, later]) @ (series[earlier] == series[later])
    return sums
