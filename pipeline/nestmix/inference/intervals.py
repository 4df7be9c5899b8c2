"""Intervals, Wald tests and degrees of freedom, from estimates and their covariance."""

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.inference.distributions import critical_value
from nestmix.model.small_matrices import diagonal, outer, times


def wald_intervals(values: Floats, errors: Floats, df: Floats, level: float, positive: Mask) -> Floats:
    """Return Wald confidence intervals e ± c·s (2, parameters), with c the t quantile for `level` percent and `df`.

    e are the `values` and s their standard `errors`. The `positive` ones get e·exp(±c·s/e), on the log scale.
    """
    reach = np.array([[-1.0], [1.0]]) * critical_value(level, df) * errors
    with np.errstate(all="ignore"):
        ends: Floats = np.where(positive, values * np.exp(reach / values), values + reach)
    return ends


def logit_intervals(shares: Floats, errors: Floats, df: Floats, level: float) -> Floats:
    """Return confidence intervals (2, shares) at `level` percent for `shares` in (0, 1), symmetric in the logit.

    `errors` are the shares' standard errors, which the delta method carries to the logit.
    """
    reach = np.array([[-1.0], [1.0]]) * critical_value(level, df) * errors
    with np.errstate(all="ignore"):
        ends: Floats = 1 / (1 + (1 - shares) / shares * np.exp(-reach / (shares * (1 - shares))))
    return ends


def wald_statistic(values: Floats, covariance: Floats) -> float | None:
    """Return Wald's χ² = values′·covariance⁻¹·values, or None if the covariance is singular or unknown."""
    statistic = float(wald_statistics(values, covariance))
    return None if np.isnan(statistic) else statistic


@np.errstate(all="ignore")
def wald_statistics(values: Floats, covariance: Floats) -> Floats:
    """Return Wald's χ² = values′·covariance⁻¹·values for `values` (…, q) and `covariance` (…, q, q).

    It is NaN where the covariance is singular or unknown.
    """
    errors = np.sqrt(np.abs(diagonal(covariance)))
    known = np.asarray(np.isfinite(covariance).all(axis=(-2, -1)) & (errors > 0).all(axis=-1))
    spectrum, vectors = np.linalg.eigh(np.where(known[..., None, None], covariance / outer(errors, errors), 0.0))
    statistics = (times(vectors.mT, values / errors) ** 2 / spectrum).sum(axis=-1)
    return np.where(spectrum[..., 0] > 1e-11 * spectrum[..., -1], statistics, np.nan)


def satterthwaite_df(contrasts: Floats, covariance: Floats, slopes: Floats) -> Floats:
    """Return Satterthwaite's degrees of freedom 2(l′Vl)²/Var(l′Vl) for each row l of `contrasts` (m, p).

    V is `covariance` (p, p). `slopes` (k, p, p) are its derivatives along k independent errors of unit variance in the
    variance parameters, so Var(l′Vl) = Σ (l′·slope·l)².
    """
    variances = np.vecdot(contrasts @ covariance, contrasts)
    spread = (np.vecdot(contrasts @ slopes, contrasts) ** 2).sum(axis=-2)
    with np.errstate(all="ignore"):
        df: Floats = np.where(spread > 0, 2 * variances**2 / spread, np.inf)
    return df


@np.errstate(invalid="ignore")
def bootstrap_intervals(values: Floats, draws: Floats, level: float, corrected: bool) -> Floats:
    """Return percentile intervals (2, parameters) at `level` percent, from bootstrap `draws` (replicates, parameters).

    If `corrected`, they have Efron's bias correction around the estimates `values`. An end among infinite draws is NaN.
    """
    from scipy import special

    if len(draws) < 2:
        return np.full((2, len(values)), np.nan)
    below = ((draws < values).sum(axis=0) + (draws == values).sum(axis=0) / 2) / len(draws)
    bias = special.ndtri(below) if corrected else np.zeros(len(values))
    shares = special.ndtr(2 * bias + np.array([[-1.0], [1.0]]) * critical_value(level, np.inf))
    ends = np.array([np.quantile(column, pair) for column, pair in zip(draws.T, shares.T, strict=True)]).T
    return np.where(np.isfinite(ends), ends, np.nan)
