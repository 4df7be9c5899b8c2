"""Tail areas and critical values. Infinite degrees of freedom stand for the normal distribution.

SciPy takes longer to import than a small fit takes to run, so it is left out where the standard library will do.
"""

import math
from statistics import NormalDist

import numpy as np

from nestmix.arrays import Floats


def critical_value(level: float, df: Floats | float) -> Floats:
    """For a two-sided interval; `level` is in percent."""
    share, finite = 0.5 + level / 200, np.isfinite(df)
    values = np.full(np.shape(df), NormalDist().inv_cdf(share))
    if not finite.any():
        return values
    from scipy.special import stdtrit

    return np.asarray(np.where(finite, stdtrit(np.where(finite, df, 1.0), share), values))


def two_sided_p(statistic: Floats, df: Floats | float) -> Floats:
    finite = np.isfinite(df)
    with np.errstate(invalid="ignore"):
        values = np.vectorize(math.erfc, otypes=[float])(np.abs(statistic) / math.sqrt(2))
    if not finite.any():
        return np.asarray(values)
    from scipy.special import stdtr

    return np.asarray(np.where(finite, 2 * stdtr(np.where(finite, df, 1.0), -np.abs(statistic)), values))


def chi2_tail(statistic: float, df: int) -> float:
    """For whole degrees of freedom the tail is a finite sum of Poisson terms."""
    if statistic <= 0 or statistic == math.inf:
        return float(statistic <= 0)
    half, odd = statistic / 2, df % 2
    tail = math.erfc(math.sqrt(half)) if odd else 0.0
    for index in range(df // 2):
        power = index + odd / 2
        tail += math.exp(power * math.log(half) - half - math.lgamma(power + 1))
    return min(tail, 1.0)


def boundary_tail(statistic: float, df: int) -> float:
    """An even mixture of χ² with df − 1 and df degrees of freedom, for one variance tested at zero."""
    return (chi2_tail(statistic, df - 1) + chi2_tail(statistic, df)) / 2
