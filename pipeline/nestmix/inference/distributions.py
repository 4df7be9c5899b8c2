"""Tail areas and critical values. Infinite degrees of freedom stand for the normal distribution."""

import numpy as np
from scipy import special

from nestmix.arrays import Floats


def critical_value(level: float, df: Floats | float) -> Floats:
    """For a two-sided interval; `level` is in percent."""
    share = 0.5 + level / 200
    of_t = special.stdtrit(np.where(np.isfinite(df), df, 1.0), share)
    return np.asarray(np.where(np.isfinite(df), of_t, special.ndtri(share)))


def two_sided_p(statistic: Floats, df: Floats | float) -> Floats:
    below = -np.abs(statistic)
    of_t = special.stdtr(np.where(np.isfinite(df), df, 1.0), below)
    return np.asarray(2 * np.where(np.isfinite(df), of_t, special.ndtr(below)))


def chi2_tail(statistic: float, df: float) -> float:
    return float(special.chdtrc(df, statistic)) if df else float(statistic <= 0)


def boundary_tail(statistic: float, df: int) -> float:
    """An even mixture of χ² with df − 1 and df degrees of freedom, for one variance tested at zero."""
    return (chi2_tail(statistic, df - 1) + chi2_tail(statistic, df)) / 2
