"""Durbin and Levinson's recursion, between an autoregression's coefficients and its (partial) autocorrelations."""

import numpy as np

from nestmix.arrays import Array, Floats


def from_partial(partial: Array) -> tuple[Array, Array]:
    """The AR coefficients (n, p) and autocorrelations at lags 0 to p (n, p + 1), from partial autocorrelations (n, p).

    With a the k-th partial autocorrelation, φₖ(j) = φₖ₋₁(j) − a·φₖ₋₁(k − j) and φₖ(k) = a.
    """
    coefficients, correlations = partial[:, :0], np.ones((len(partial), 1), partial.dtype)
    unexplained = correlations
    for last in partial.T[:, :, None]:
        predicted = (coefficients * correlations[:, :0:-1]).sum(axis=1, keepdims=True)
        correlations = np.hstack([correlations, predicted + last * unexplained])
        coefficients = np.hstack([coefficients - last * coefficients[:, ::-1], last])
        unexplained = unexplained * (1 - last**2)
    return coefficients, correlations


def to_partial(coefficients: Floats) -> Floats:
    """The partial autocorrelations (p,) of an autoregression with these coefficients (p,): the recursion backwards."""
    partial = np.zeros(len(coefficients))
    for lag in reversed(range(len(partial))):
        partial[lag], coefficients = coefficients[-1], coefficients[:-1]
        coefficients = (coefficients + partial[lag] * coefficients[::-1]) / (1 - partial[lag] ** 2)
    return partial


def yule_walker(correlations: Floats, greatest: float) -> Floats:
    """The partial autocorrelations that give the correlations at lags 1 to p, each held within ±`greatest`."""
    partial = np.zeros(0)
    for correlation in correlations:
        predicted = from_partial(np.append(partial, 0.0)[None])[1][0, -1]
        unexplained = np.prod(1 - partial**2)
        partial = np.append(partial, np.clip((correlation - predicted) / unexplained, -greatest, greatest))
    return partial
