"""The covariance of the estimates: model-based, or a sandwich with one of three breads."""

from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.estimation.fitting import Fitted
from nestmix.estimation.infinite_estimates import infinite_directions, infinite_estimates, locations
from nestmix.inference.cr2_freedom import ClusterMoments
from nestmix.inference.effective_clusters import few_cluster_notes
from nestmix.inference.intervals import wald_statistic
from nestmix.inference.sandwich import Meat, meat_of
from nestmix.inference.small_samples import Freedom, corrected
from nestmix.model.parameters import Parameters
from nestmix.model.small_matrices import diagonal, outer, symmetrized
from nestmix.shards.survey_design import SurveyDesign

# The least eigenvalue that the information of identified parameters has, once scaled to a unit diagonal.
_FLAT = 1e-7
SKIPPED = "The errors of the variance components were skipped."


@dataclass(frozen=True)
class Covariances:
    """In the user's units. Parameters on a boundary are held there; NaN marks what is unknown.

    `tested` is that of the Wald test's combinations: formed from `reported`, it would lose digits to scaling.
    `df` is infinite for the normal distribution.
    `freedom` is that of the coefficients, and `overall` has the factor and the denominator of the Wald test's F.
    """

    reported: Floats
    model_based: Floats
    tested: Floats
    meat: Meat | None
    df: Floats
    freedom: Freedom | None
    notes: list[str]
    overall: tuple[float, float] | None = None


def covariances_of(fitted: Fitted, tested: Floats, design: SurveyDesign | None) -> Covariances:
    likelihood, optimum = fitted.likelihood, fitted.optimum
    parameters, spec, point = likelihood.parameters, likelihood.model.spec, optimum.point
    unknown = np.full((len(parameters.names),) * 2, np.nan)
    information = likelihood.information(point, optimum.information)
    df = np.full(len(unknown), np.inf)
    if not np.isfinite(information).all():
        return Covariances(unknown, unknown, tested @ unknown @ tested.T, None, df, None, [])
    jacobian = parameters.jacobian(likelihood.complete(point))
    if (gone := infinite_directions(likelihood, optimum)).size:
        # These directions are held: they are cut loose from the rest, and move no estimate.
        others = np.eye(len(gone)) - gone @ gone.T
        information = others @ information @ others + likelihood.problem.mean_weight * gone @ gone.T
        jacobian = jacobian @ others
    held = np.zeros(parameters.count, bool)
    held[likelihood.searched] = optimum.zeroed
    location = locations(parameters)
    breads, missing = breads_of(information, jacobian, location, held)
    model_based = breads["profile" if spec.linear else "full"]
    meat = None
    if spec.robust and not spec.replicates:
        meat = meat_of(likelihood.executor, likelihood.problem, likelihood.scores(point), design)
    reported = model_based if meat is None else breads[spec.bread] @ meat.matrix @ breads[spec.bread]
    reported, freedom = corrected(fitted, reported, model_based, meat.clusters if meat else 0)
    for index in np.flatnonzero(held & without_curvature(information, likelihood.problem.mean_weight)):
        # A variance that the likelihood does not depend on was rounded to zero like any other.
        vector = likelihood.complete(point)
        missing |= parameters.report(vector + np.eye(len(vector))[index]) != parameters.report(vector)
    notes = list(meat.notes) if meat else []
    coefficients = parameters.spans[0]
    if missing.any():
        names = ", ".join(np.array(parameters.names)[missing])
        notes.append(
            f"Not identified: the likelihood is flat or not concave in {names}, which have no standard errors."
        )
    missing |= infinite_estimates(likelihood, optimum)
    in_units = freedom and freedom.mapped(parameters.basis.unit * parameters.basis.directions)
    if isinstance(in_units, ClusterMoments):
        notes += in_units.notes(parameters.basis.names)
    else:
        notes += few_cluster_notes(fitted, parameters.basis.directions @ model_based[coefficients, coefficients])
    if meat and (spec.df == "design" or spec.vce.type == "cr2"):
        df[:] = max(meat.clusters - meat.strata, 1)
    if in_units:
        df[: len(parameters.basis.names)] = in_units.df(np.eye(len(parameters.basis.names)))
    if (unseen := np.isnan(df)).any():
        missing, df[unseen] = missing | unseen, np.inf
        notes.append(f"{unseen.sum():,} coefficient(s) have no errors, because no cluster's residuals bear on them.")
    if not spec.vce.variance_errors or (optimum.failure and spec.optimizer.technique == "em"):
        missing |= variance_components(parameters)
        notes.append(SKIPPED)
    of_tested = (tested @ jacobian) @ reported @ (tested @ jacobian).T
    of_tested[tested[:, missing].any(axis=1)] = np.nan
    overall = None
    if freedom and spec.scaled_f and len(tested) and wald_statistic(np.zeros(len(tested)), of_tested) is not None:
        overall = freedom.f_test(tested @ jacobian[:, coefficients])
    reported, model_based = (in_user_units(own, jacobian, missing) for own in (reported, model_based))
    return Covariances(reported, model_based, of_tested, meat, df, in_units, notes, overall)


def variance_components(parameters: Parameters) -> Mask:
    return np.array([item.kind in ("variance", "covariance", "residual") for item in parameters.reported])


# In the functions below, the matrices may have a leading axis, for many fits.


def breads_of(information: Floats, jacobian: Floats, location: Mask, held: Mask) -> tuple[dict[str, Floats], Mask]:
    """The three inverses of the information, and the estimates that move along a direction in which it is flat."""
    whole, flat = _inverse(information, location, ~held)
    own_location = _inverse(information, location, location)[0]
    breads = {
        "full": whole,
        "profile": own_location + whole * np.outer(~location, ~location),
        "block": own_location + _inverse(information, location, ~location & ~held)[0],
    }
    along_flat, along_any = (
        np.abs(own).max(axis=-1, initial=0.0)
        for own in (jacobian @ flat, jacobian * _scales(information)[..., None, :])
    )
    return breads, along_flat > 1e-4 * along_any


def without_curvature(information: Floats, mean_weight: Floats | float) -> Mask:
    return np.asarray(np.abs(diagonal(information)) < _FLAT * np.expand_dims(mean_weight, -1))


def in_user_units(matrix: Floats, jacobian: Floats, missing: Mask) -> Floats:
    return np.where(missing | missing[:, None], np.nan, symmetrized(jacobian @ matrix @ jacobian.mT))


def _scales(information: Floats) -> Floats:
    sizes = np.abs(diagonal(information))
    return np.asarray(1 / np.sqrt(np.where(sizes > 0, sizes, 1.0)))


def _inverse(information: Floats, location: Mask, free: Mask) -> tuple[Floats, Floats]:
    """The inverse over the free parameters, leaving out the directions that are flat; and those directions, or zeros.

    The coefficients' information can span many orders of magnitude and still be sound, so they are judged apart.
    """
    scales = _scales(information)
    matrix = information * outer(scales, scales)
    inverse, flat = np.zeros_like(matrix), [matrix[..., :0]]
    for chosen, least in ((free & location, 1e-14), (free & ~location, _FLAT)):
        # Each chosen direction, with the parameters already inverted following it to their best.
        directions = np.eye(len(location))[:, chosen] - inverse @ matrix[..., chosen]
        values, vectors = np.linalg.eigh(directions.mT @ matrix @ directions)
        axes, values = directions @ vectors, values[..., None, :]
        inverse = inverse + axes / np.where(values > least, values, np.inf) @ axes.mT
        flat.append(axes * (values <= least))
    return inverse * outer(scales, scales), np.concatenate(flat, axis=-1) * scales[..., None]
