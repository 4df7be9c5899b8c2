"""Tail areas and critical values. Infinite degrees of freedom stand for the normal distribution.

SciPy takes longer to import than a small fit takes to run, so it is left out where the standard library will do.
"""

import math
from statistics import NormalDist

import numpy as np

from nestmix.arrays import Floats


def critical_value(level: float, df: Floats | float) -> Floats:
    """Return the t quantile for a two-sided confidence interval at `level` percent; normal for infinite `df`."""
    share = 0.5 + level / 200
    finite = np.isfinite(df)
    values = np.full(np.shape(df), NormalDist().inv_cdf(share))
    if not finite.any():
        return values
    from scipy.special import stdtrit

    return np.asarray(np.where(finite, stdtrit(np.where(finite, df, 1.0), share), values))


def two_sided_p(statistic: Floats, df: Floats | float) -> Floats:
    """Return the two-sided p-value of each t `statistic`; that of the normal distribution where `df` is infinite."""
    finite = np.isfinite(df)
    with np.errstate(invalid="ignore"):
        values = np.vectorize(math.erfc, otypes=[float])(np.abs(statistic) / math.sqrt(2))
    if not finite.any():
        return np.asarray(values)
    from scipy.special import stdtr

    return np.asarray(np.where(finite, 2 * stdtr(np.where(finite, df, 1.0), -np.abs(statistic)), values))


def chi2_tail(statistic: float, df: int) -> float:
    """Return P(χ² > statistic) on `df` degrees of freedom. For whole ones it is a finite sum of Poisson terms."""
    if statistic <= 0 or statistic == math.inf:
        return float(statistic <= 0)
    half = statistic / 2
    odd = df % 2
    tail = math.erfc(math.sqrt(half)) if odd else 0.0
    for index in range(df // 2):
        power = index + odd / 2
        tail += math.exp(power * math.log(half) - half - math.lgamma(power + 1))
    return min(tail, 1.0)


def boundary_tail(statistic: float, df: int) -> float:
    """Return the p-value of an LR test of one variance at zero, by an even mixture of χ²(df − 1) and χ²(df)."""
    return (chi2_tail(statistic, df - 1) + chi2_tail(statistic, df)) / 2
