"""The estimates of a stack's fits and their covariances, as `covariances_of` gives them for one."""

from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Mask, covariance_root
from nestmix.estimation.infinite_estimates import locations
from nestmix.inference import standard_errors
from nestmix.inference.intervals import satterthwaite_df
from nestmix.inference.model_tests import wald_combinations
from nestmix.stacked.likelihoods import Likelihoods, Points
from nestmix.stacked.linear import LinearLikelihoods
from nestmix.stacked.sandwich import Meats, meats_of
from nestmix.stacked.stack import alike
from nestmix.stacked.units import Units


@dataclass(frozen=True)
class Estimates:
    """The arrays of a `FitRecord`, with the fits first. Those of the `doubtful` fits are not to be used."""

    vectors: Floats
    jacobian: Floats
    values: Floats
    covariance: Floats
    model_covariance: Floats
    df: Floats
    slopes: Floats | None
    wald: Floats
    wald_covariance: Floats
    wald_notes: list[str]
    meats: Meats | None
    doubtful: Mask


def estimates_of(likelihoods: Likelihoods, units: Units, points: Points, searched: Floats, zeroed: Mask) -> Estimates:
    """`searched` is the information of x."""
    model, vectors = likelihoods.problems.example.problem.model, likelihoods.complete(points)
    spec, parameters, information = model.spec, model.parameters, likelihoods.whole_information(points, searched)
    values, jacobian = units.report(vectors) + 0.0, units.jacobian(vectors)
    held, location = np.zeros(vectors.shape, bool), locations(parameters)
    held[:, likelihoods.searched] = zeroed
    flat = standard_errors.without_curvature(information, likelihoods.scale[points.fits])
    doubtful = np.asarray((held & flat).any(axis=1))
    model_based, bread = np.empty_like(information), np.empty_like(information)
    for same in alike(held):
        breads, missing = standard_errors.breads_of(information[same], jacobian[same], location, held[same[0]])
        model_based[same], bread[same] = breads["profile" if spec.linear else "full"], breads[spec.bread]
        doubtful[same] |= missing.any(axis=1)
    meats, reported, own = None, model_based, parameters.spans[0]
    if spec.robust:
        meats = meats_of(likelihoods, points, values, units.directions @ model_based[:, own, own])
        reported, doubtful = bread @ meats.matrices @ bread, doubtful | meats.lonely
    skipped = standard_errors.variance_components(parameters) & (not spec.vce.variance_errors)
    (wald, notes), df, slopes = wald_combinations(model, units.directions), np.full(values.shape, np.inf), None
    covariance, model_covariance = (
        standard_errors.in_user_units(own, jacobian, skipped) for own in (reported, model_based)
    )
    if meats and spec.df == "design":
        df[:] = np.maximum(meats.clusters - meats.strata, 1)[:, None]
    if spec.df == "satterthwaite":
        assert isinstance(likelihoods, LinearLikelihoods)
        roots = covariance_root(model_based[:, ~location][..., ~location]).mT
        internal = np.einsum("tlk,tlab->tkab", roots, likelihoods.covariance_slopes(points))
        directions, count = (units.unit[:, None, None] * units.directions)[:, None], units.origin.shape[1]
        slopes = directions @ internal @ directions.mT
        df[:, :count] = satterthwaite_df(np.eye(count), model_covariance[:, :count, :count], slopes)
    tested = (wald @ jacobian) @ reported @ (wald @ jacobian).mT
    return Estimates(
        vectors, jacobian, values, covariance, model_covariance, df, slopes, wald, tested, notes, meats, doubtful
    )
