"""Whether one fit's residual structure is a special case of another's."""

from nestmix.design.columns import INTERCEPT
from nestmix.results.fit_view import FitView
from nestmix.results.residual_view import nonnegative_rhos
from nestmix.spec.schema import Residuals

# The structures that hold each one, if their order is no lower.
_HELD_BY = {
    "ar": ("ar",),
    "exponential": ("exponential", "ar"),
    "ma": ("ma", "toeplitz", "banded"),
    "toeplitz": ("toeplitz", "banded"),
    "banded": ("banded",),
    "exchangeable": ("exchangeable",),
}


def residuals_nested(small: FitView, large: FitView) -> bool:
    if "residuals" not in small.entry or "residuals" not in large.entry:
        return "residuals" not in small.entry
    inner = _spec(small)
    outer = _spec(large)
    if inner.structure == "independent" and _is_banded(large) and inner.by == outer.time:
        return True
    if inner.by not in (None, outer.by):
        return False
    if inner.structure == "independent":
        return True
    if inner.time not in (None, outer.time) or (inner.correlated and _series(small) != _series(large)):
        return False
    if _has_every_pair(large):
        return _is_banded(large) or not _is_banded(small)
    if _is_banded(small) and _is_banded(large) and _times(small) not in (_times(large), _times(large)[::-1]):
        return False
    return outer.structure in _HELD_BY.get(inner.structure, ()) and _order(small) <= _order(large)


def absorbs(large: FitView, keys: frozenset[str], terms: frozenset[str]) -> bool:
    """Whether its residuals can have the covariance that these random effects of a grouping would give."""
    # Precision weights divide the residuals' covariance, and leave that of the random effects as it is.
    if "residuals" not in large.entry or keys != _series(large) or large.spec.weight_kind == "precision":
        return False
    spec = _spec(large)
    if not (_has_every_pair(large) or spec.structure == "exchangeable"):
        return False
    return terms <= ({INTERCEPT, spec.time} if _is_banded(large) else {INTERCEPT})


def correlations_at_zero(small: FitView, large: FitView) -> int:
    """The correlations that the smaller model holds at zero, where that is the end of their range."""
    return 0 if _spec(small).correlated else nonnegative_rhos(large)


def _spec(view: FitView) -> Residuals:
    return view.spec.residuals or Residuals()


def _series(view: FitView) -> frozenset[str]:
    return frozenset(view.entry["residuals"]["keys"])


def _order(view: FitView) -> int:
    return int(view.entry["residuals"]["processes"][0].get("order", 1))


def _is_banded(view: FitView) -> bool:
    return view.entry["residuals"]["times"] is not None


def _times(view: FitView) -> list[object]:
    return list(view.entry["residuals"]["times"]["values"])


def _has_every_pair(view: FitView) -> bool:
    """Whether the structure leaves the correlation free at every pair of times, or at every lag."""
    if _is_banded(view):
        return _order(view) == len(view.entry["residuals"]["times"]["values"]) - 1
    return _spec(view).structure == "toeplitz" and _spec(view).order is None
