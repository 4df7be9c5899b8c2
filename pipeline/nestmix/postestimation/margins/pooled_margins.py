"""Rubin's rules for figures that are worked out once for each plausible value, from that value's own estimates."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.inference.multiple_imputation import barnard_rubin_df
from nestmix.postestimation.uncertainty.delta_method import delta_errors, uses_unknown
from nestmix.postestimation.uncertainty.wald import complete_df, inferred, tested
from nestmix.results.fit_view import FitView


@np.errstate(all="ignore")
def pooled(view: FitView, stacks: Floats, level: float) -> tuple[dict[str, Floats], list[str]]:
    """Wald inference as in `inferred`, by Rubin's rules. `stacks` is (plausible values, 1 + parameters, figures)."""
    if (count := len(stacks)) == 1:
        return inferred(view, stacks[0], level)
    pairs = list(zip(view.value_fits, stacks[:, 1:], strict=True))
    within = np.mean([delta_errors(slopes, fit.covariance) ** 2 for fit, slopes in pairs], axis=0)
    between = (1 + 1 / count) * stacks[:, 0].var(axis=0, ddof=1)
    errors = np.where(within > 0, np.sqrt(within + between), np.nan)
    complete = np.mean([complete_df(fit, np.nan_to_num(slopes)) for fit, slopes in pairs], axis=0)
    df = barnard_rubin_df(between / errors**2, count - 1, complete)
    unknown = np.any([uses_unknown(slopes, fit.covariance) for fit, slopes in pairs], axis=0)
    return tested(view, stacks[:, 0].mean(axis=0), errors, df, unknown, level)


def pooled_covariance(view: FitView, stacks: Floats) -> Floats:
    """The covariance matrix of the figures, by Rubin's rules. NaN where a standard error is unknown."""
    count = len(stacks)
    covariances = [fit.covariance for fit in view.value_fits] if count > 1 else [view.covariance]
    pairs = list(zip(covariances, stacks[:, 1:], strict=True))
    total = np.mean([slopes.T @ np.nan_to_num(covariance) @ slopes for covariance, slopes in pairs], axis=0)
    if count > 1:
        total += (1 + 1 / count) * np.atleast_2d(np.cov(stacks[:, 0].T))
    unknown = np.any([uses_unknown(slopes, covariance) for covariance, slopes in pairs], axis=0)
    unknown |= ~np.isfinite(stacks[:, 0]).all(axis=0)
    return np.where(unknown | unknown[:, None], np.nan, total)
