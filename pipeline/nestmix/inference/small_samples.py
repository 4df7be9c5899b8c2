"""The corrections for few groups that a spec can ask for, and the advice to ask for them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nestmix.arrays import Floats, covariance_root
from nestmix.estimation.fitting import Fitted
from nestmix.estimation.likelihoods.linear import LinearLikelihood
from nestmix.inference.cr2_freedom import ClusterMoments
from nestmix.inference.model_freedom import ModelFreedom
from nestmix.inference.sandwich import Meats
from nestmix.spec.schema import Spec

Freedom = ModelFreedom | ClusterMoments
"""Gives the degrees of freedom of combinations of the coefficients, and the F of several."""

_ENOUGH = 30


def corrected(
    fitted: Fitted, reported: Floats, model_based: Floats, meats: Meats | None
) -> tuple[Floats, Sequence[Freedom | None]]:
    """The covariances to report in place of `reported`, and their degrees of freedom; by fit, in internal units."""
    likelihood, spec = fitted.likelihood, fitted.likelihood.model.spec
    count = likelihood.parameters.basis.count
    if isinstance(likelihood, LinearLikelihood) and spec.df == "satterthwaite":
        pairs = zip(model_based, likelihood.covariance_slopes(fitted.optima.points), strict=True)
        return reported, [
            ModelFreedom(matrix[:count, :count], np.tensordot(covariance_root(matrix[count:, count:]), slopes, 1))
            for matrix, slopes in pairs
        ]
    if not (isinstance(likelihood, LinearLikelihood) and spec.scaled_f and count):
        return reported, [None] * len(reported)
    adjusted, freedom = reported.copy(), list[Freedom]()
    if spec.df == "kenward-roger":
        from nestmix.inference.kenward_roger import kenward_roger

        for span in likelihood.spans(len(reported)):
            points = fitted.optima.points[likelihood.fits[span]]
            adjusted[span, :count, :count], slopes = kenward_roger(likelihood, points)
            freedom += map(ModelFreedom, model_based[span, :count, :count], slopes)
        return adjusted, freedom
    from nestmix.inference.cr2 import cr2

    # The variances keep the plain sandwich, whose covariances with the coefficients would not fit CR2's.
    adjusted[:, :count], adjusted[:, :, :count] = 0.0, 0.0
    for fit, point in enumerate(fitted.optima.points.singly()):
        adjusted[fit, :count, :count], moments = cr2(likelihood, point, int(meats.clusters[fit]) if meats else 0)
        freedom.append(moments)
    return adjusted, freedom


def few_groups_notes(spec: Spec, groups: Sequence[Mapping[str, Any]], statistics: Mapping[str, Any]) -> list[str]:
    """`groups` and `statistics` are the rows of the result's tables."""
    if spec.replicates or not statistics["converged"]:
        return []
    if spec.robust:
        clusters, strata = statistics.get("n_clusters") or np.inf, statistics.get("n_strata")
        survey = spec.weight_kind == "sampling" or strata or spec.vce.fpc or spec.subpopulation
        option = "'vce.type: cr2'" if spec.linear and not survey else "'df: design'"
        if option in (f"'vce.type: {spec.vce.type}'", f"'df: {spec.df}'") or clusters - (strata or 1) + 1 >= _ENOUGH:
            return []
        instead = " in place of 'df: design'" * (spec.df == "design")
        within = f" in {strata:,} strata" if strata else ""
        return [f"With {clusters:,} clusters{within}, these intervals are too short. Use {option}{instead}."]
    fewest = min(groups, key=lambda row: row["weight_sum"] or row["n_groups"], default=None)
    if fewest is None or (count := round(fewest["weight_sum"] or fewest["n_groups"])) >= _ENOUGH:
        return []
    options = []
    if spec.linear and spec.df == "none" and (spec.reml or spec.interval == "wald"):
        options += ["'method: reml'"] * (not spec.reml) + ["'df: kenward-roger'"] * spec.vce.variance_errors
    if spec.interval == "wald" and not spec.plausible_values:
        options.append("'interval: profile'")
    if not options:
        return []
    listed = " and ".join(filter(None, [", ".join(options[:-1]), options[-1]]))
    return [f"With {count} groups of '{fewest['group']}', some intervals are too short. Use {listed}."]
