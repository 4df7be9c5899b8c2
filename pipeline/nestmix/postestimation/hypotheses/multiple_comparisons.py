"""Tests and intervals that allow for a family of pairwise comparisons."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.inference.distributions import critical_value, two_sided_p

ADJUSTMENTS = ("none", "bonferroni", "sidak", "holm", "scheffe", "tukey")
_DEGREE = 8


@np.errstate(all="ignore")
def adjusted(method: str, statistics: Floats, df: Floats, means: int, rank: int, level: float) -> tuple[Floats, Floats]:
    """The p-values and critical values of all differences among `means` means, which span `rank` dimensions."""
    p = two_sided_p(statistics, df)
    alpha = 1 - level / 100
    count = max(int(np.isfinite(p).sum()), 1)
    match method:
        case "bonferroni":
            return np.minimum(count * p, 1), critical_value(100 * (1 - alpha / count), df)
        case "sidak":
            return -np.expm1(count * np.log1p(-p)), critical_value(100 * (1 - alpha) ** (1 / count), df)
        case "holm":
            # A step-down test has no intervals of its own, so it takes those of its first step.
            order = np.argsort(p)
            stepped = np.empty_like(p)
            stepped[order] = np.maximum.accumulate(p[order] * (count - np.arange(len(p))))
            return np.minimum(stepped, 1), critical_value(100 * (1 - alpha / count), df)
        case "scheffe":
            from scipy.stats import chi2, f

            finite = np.isfinite(df)
            tails = np.where(finite, f.sf(statistics**2 / rank, rank, df), chi2.sf(statistics**2, rank))
            return tails, np.sqrt(np.where(finite, rank * f.isf(alpha, rank, df), chi2.isf(alpha, rank)))
        case "tukey" if means > 2:
            return _tukey(statistics, df, means, alpha, p, count)
    return p, critical_value(level, df)


def _tukey(statistics: Floats, df: Floats, means: int, alpha: float, p: Floats, count: int) -> tuple[Floats, Floats]:
    """Tukey's p-values and critical values. `p` has the unadjusted p-values, of `count` comparisons."""
    from scipy.stats import studentized_range

    def log_quantile(inverse_df: Floats) -> Floats:
        return np.asarray(np.log(studentized_range.isf(alpha, means, 1 / inverse_df)))

    # Each quantile is a search over double integrals, so many degrees of freedom share a few of them.
    distinct, position = np.unique(np.round(1 / df, 9), return_inverse=True)
    few = len(distinct) <= _DEGREE + 1
    curve = log_quantile if few else np.polynomial.Chebyshev.interpolate(log_quantile, _DEGREE, distinct[[0, -1]])
    critical = np.exp(curve(distinct))[position] / np.sqrt(2)
    tails = studentized_range.sf(np.sqrt(2) * np.abs(statistics), means, df)
    # Far out the integral is all rounding, and these bounds are nearly exact.
    return np.clip(np.where(count * p < 1e-9, count * p, tails), p, count * p), critical
