"""Tail areas and critical values against scipy.stats."""

import numpy as np
import pytest
from scipy import stats

from nestmix.inference.distributions import boundary_tail, chi2_tail, critical_value, two_sided_p

DEGREES = np.array([0.7, 1, 2.5, 30, 1e7, np.inf])


@pytest.mark.parametrize("level", [10, 90, 95, 99.9999])
def test_critical_values(level):
    tail = (100 - level) / 200
    np.testing.assert_allclose(critical_value(level, DEGREES), stats.t.isf(tail, DEGREES), rtol=1e-8)
    assert critical_value(level, np.inf) == pytest.approx(stats.norm.isf(tail), rel=1e-9)


@pytest.mark.parametrize("df", [np.inf, 3.5, DEGREES])
def test_two_sided_p_values(df):
    statistics = np.array([0, -1e-3, 1.96, -8, 30, np.inf, np.nan])[:, None]
    np.testing.assert_allclose(two_sided_p(statistics, df), 2 * stats.t.sf(abs(statistics), df), rtol=1e-10)


@pytest.mark.parametrize("df", [1, 2, 3, 4, 7, 50, 251, 2000])
def test_chi2_tails_from_zero_to_underflow(df):
    statistics = [-1e-9, 0, 1e-300, 1e-8, 0.5, df / 2, df, 2 * df, df + 900, 1e12, np.inf]
    tails = [chi2_tail(statistic, df) for statistic in statistics]
    np.testing.assert_allclose(tails, stats.chi2.sf(statistics, df), rtol=1e-9)


def test_a_variance_at_zero_is_tested_against_a_mixture():
    assert boundary_tail(0.0, 1) == 1
    assert boundary_tail(2.7, 1) == pytest.approx(stats.chi2.sf(2.7, 1) / 2, rel=1e-12)
    assert boundary_tail(2.7, 3) == pytest.approx(stats.chi2.sf(2.7, [2, 3]).mean(), rel=1e-12)
