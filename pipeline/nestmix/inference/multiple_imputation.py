"""Degrees of freedom and joint tests for estimates that are pooled over plausible values."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.inference.intervals import wald_statistics


@np.errstate(all="ignore")
def barnard_rubin_df(share: Floats | float, between_df: int, complete: Floats | float) -> Floats:
    """Return Barnard and Rubin's degrees of freedom for an estimate pooled by multiple imputation.

        1/df = λ²/between_df + (d + 3)/(d(d + 1)(1 − λ))

    λ is the `share` of the variance that lies between the imputations, `between_df` is that part's degrees of freedom,
    and d = `complete` is one imputation's.
    """
    observed = np.where(np.isfinite(complete), (complete + 1) / (complete + 3) * complete * (1 - share), np.inf)
    return np.asarray(np.nan_to_num(1 / (share**2 / between_df + 1 / observed), nan=np.inf, posinf=np.inf))


def pooled_wald(values: Floats, within: Floats, complete: float) -> tuple[float, float]:
    """Return the pooled Wald χ² and its denominator degrees of freedom, for restrictions' `values` (imputations, q).

    A few imputations cannot estimate a q × q covariance between them, so it is taken as proportional to the mean one
    `within` them, as in Li, Raghunathan and Rubin's D1. One imputation's test has `complete` degrees of freedom. For
    one restriction this is the square of Rubin's t. χ² is NaN if `within` is singular.
    """
    count, restrictions = values.shape
    mean = values.mean(axis=0)
    distances = wald_statistics(np.vstack([mean, values - mean]), within)
    between_df = restrictions * (count - 1)
    increase = (1 + 1 / count) * distances[1:].sum() / between_df
    df = barnard_rubin_df(increase / (1 + increase), between_df, complete)
    return float(distances[0] / (1 + increase)), float(df)
