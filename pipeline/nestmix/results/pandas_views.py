"""The estimates as pandas objects, by name. Under `by` or `rolling`, those columns come first in the index."""

from typing import Any

import pandas as pd

from nestmix.errors import SpecError
from nestmix.results.contents import Stored
from nestmix.results.fit_view import fit_views
from nestmix.results.printing.display_scales import shown_estimates


def _indexed(stored: Stored) -> Any:
    return stored.read("estimates.parquet").to_pandas().set_index([*stored.manifest["by_columns"], "name"])


def column_by_name(stored: Stored, column: str) -> Any:
    return _indexed(stored)[column]


def intervals_by_name(stored: Stored, alpha: float | None) -> Any:
    """Return the confidence intervals at level 1 − `alpha`, or the saved ones, with their ends as the columns 0 and
    1.
    """
    saved = _indexed(stored)[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)
    if alpha is not None and not 0 < alpha <= 0.9:
        raise SpecError(f"'alpha' lies above 0 and up to 0.9, such as 0.05 for 95% intervals. It is {alpha:g}.")
    if alpha is None or abs(100 * (1 - alpha) - stored.spec.level) < 1e-9:
        return saved
    views = [view for view in fit_views(stored) if not view.failed]
    shown = [estimate for view in views for estimate in shown_estimates(view, "variance", 100 * (1 - alpha), False)]
    return pd.DataFrame([(estimate.low, estimate.high) for estimate in shown], saved.index)


def covariance_by_name(stored: Stored) -> Any:
    """Return the estimates' covariance matrix. A by-group has NaN under a parameter that it lacks."""
    blocks = [pd.DataFrame(view.covariance, columns=view.names) for view in fit_views(stored) if not view.failed]
    return pd.concat(blocks).set_axis(_indexed(stored).index)
