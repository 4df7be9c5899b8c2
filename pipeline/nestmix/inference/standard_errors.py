"""The covariance of the estimates: model-based, or a sandwich with one of three breads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.estimation.diagnosis.infinite_estimates import infinite_directions, infinite_estimates, locations
from nestmix.estimation.fitting import Fitted
from nestmix.inference.cr2_freedom import ClusterMoments
from nestmix.inference.effective_clusters import few_cluster_notes
from nestmix.inference.intervals import wald_statistic
from nestmix.inference.sandwich import Meats, meats_of
from nestmix.inference.small_samples import Freedom, corrected
from nestmix.likeness import alike, require_alike
from nestmix.model.parameters import Parameters
from nestmix.model.small_matrices import diagonal, finite, outer, symmetrized
from nestmix.shards.survey_design import SurveyDesign

# The least eigenvalue that the information of identified parameters has, once scaled to a unit diagonal.
_FLAT = 1e-7
_SKIPPED = "The errors of the variance components were skipped."


@dataclass(frozen=True)
class Covariances:
    """In the user's units, with the fits first. Parameters on a boundary are held there; NaN marks what is unknown.

    `tested` is that of the Wald test's combinations: formed from `reported`, it would lose digits to scaling.
    `df` is infinite for the normal distribution.
    `freedom` is that of the coefficients, and `overall` has the factor and the denominator of the Wald test's F.
    """

    reported: Floats
    model_based: Floats
    tested: Floats
    meats: Meats | None
    df: Floats
    freedom: list[Freedom | None]
    notes: list[list[str]]
    overall: list[list[float] | None]


def covariances_of(fitted: Fitted, tested: Floats, designs: Sequence[SurveyDesign | None]) -> Covariances:
    """`tested` (fits, restrictions, estimates) has the Wald test's combinations."""
    likelihood, optima = fitted.likelihood, fitted.optima
    parameters, spec, count = likelihood.batch.models.parameters, likelihood.model.spec, len(optima)
    information = likelihood.whole_information(optima.points, optima.information)
    df = np.full((count, len(parameters.reported)), np.inf)
    require_alike(known := finite(information))
    if not known[0]:
        unknown = np.full((*df.shape, df.shape[1]), np.nan)
        return Covariances(
            unknown, unknown, tested @ unknown @ tested.mT, None, df, [None] * count, [[]] * count, [None] * count
        )

    information, jacobian = _without_infinite(fitted, information)
    breads, missing = _breads(fitted, information, jacobian)
    model_based = reported = breads["profile" if spec.linear else "full"]
    meats = None
    if spec.robust and not spec.replicates:
        meats = meats_of(likelihood.executor, likelihood.batch, likelihood.scores(optima.points), designs)
        reported = breads[spec.bread] @ meats.matrices @ breads[spec.bread]
    reported, freedom = corrected(fitted, reported, model_based, meats)

    notes = meats.notes if meats else [[] for _ in range(count)]
    for fit in np.flatnonzero(missing.any(axis=1)).tolist():
        names = ", ".join(np.array(parameters.names)[missing[fit]])
        notes[fit].append(
            f"Not identified: the likelihood is flat or not concave in {names}, which have no standard errors."
        )
    missing |= infinite_estimates(likelihood, optima)
    basis, coefficients = parameters.basis, parameters.spans[0]
    in_units = [of_fit and of_fit.mapped(basis.unit[fit] * basis.directions[fit]) for fit, of_fit in enumerate(freedom)]
    if isinstance(in_units[0], ClusterMoments):
        on_clusters = [of_fit.notes(basis.names) for of_fit in in_units if isinstance(of_fit, ClusterMoments)]
    else:
        on_clusters = few_cluster_notes(fitted, basis.directions @ model_based[:, coefficients, coefficients])
    notes = [first + second for first, second in zip(notes, on_clusters, strict=True)]

    if meats and (spec.df == "design" or spec.vce.type == "cr2"):
        df[:] = np.maximum(meats.clusters - meats.strata, 1)[:, None]
    for fit, of_fit in enumerate(in_units):
        if of_fit:
            df[fit, : len(basis.names)] = of_fit.df(np.eye(len(basis.names)))
    _withhold(fitted, df, missing, notes)

    of_tested = (tested @ jacobian) @ reported @ (tested @ jacobian).mT
    of_tested[((tested != 0) & missing[:, None]).any(axis=2)] = np.nan
    overall: list[list[float] | None] = [None] * count
    for fit, of_fit in enumerate(freedom) if spec.scaled_f and tested.shape[1] else ():
        if of_fit and wald_statistic(np.zeros(tested.shape[1]), of_tested[fit]) is not None:
            overall[fit] = list(of_fit.f_test(tested[fit] @ jacobian[fit, :, coefficients]))
    reported, model_based = (_in_user_units(matrix, jacobian, missing) for matrix in (reported, model_based))
    return Covariances(reported, model_based, of_tested, meats, df, in_units, notes, overall)


def _without_infinite(fitted: Fitted, information: Floats) -> tuple[Floats, Floats]:
    """The information and the estimates' Jacobian, with the directions that have gone to infinity held.

    Those are cut loose from the rest, and move no estimate.
    """
    likelihood, optima = fitted.likelihood, fitted.optima
    jacobian = likelihood.batch.models.parameters.jacobian(likelihood.vectors(optima.points))
    if not likelihood.parameters.family.inflation:
        return information, jacobian
    information = information.copy()
    for fit in range(len(optima)):
        gone = infinite_directions(likelihood, optima, fit)
        others = np.eye(len(gone)) - gone @ gone.T
        information[fit] = others @ information[fit] @ others + likelihood.scale[fit] * gone @ gone.T
        jacobian[fit] = jacobian[fit] @ others
    return information, jacobian


def _breads(fitted: Fitted, information: Floats, jacobian: Floats) -> tuple[dict[str, Floats], Mask]:
    """The inverses of each fit's information, by name, and the estimates that are not identified."""
    likelihood, optima = fitted.likelihood, fitted.optima
    held = np.zeros(information.shape[:2], bool)
    held[:, likelihood.searched] = optima.zeroed
    breads, missing = dict[str, Floats](), np.zeros(jacobian.shape[:2], bool)
    for fits in alike(held):
        inverses, missing[fits] = _inverses(
            information[fits], jacobian[fits], locations(likelihood.parameters), held[fits[0]]
        )
        for name, inverse in inverses.items():
            breads.setdefault(name, np.empty(information.shape))[fits] = inverse
    # A variance that the likelihood does not depend on was rounded to zero like any other.
    idle = held & (np.abs(diagonal(information)) < _FLAT * likelihood.scale[:, None])
    parameters, vectors = likelihood.batch.models.parameters, likelihood.vectors(optima.points)
    for place in np.flatnonzero(idle.any(axis=0)):
        moved = vectors + idle * (np.arange(idle.shape[1]) == place)
        missing |= parameters.report(moved) != parameters.report(vectors)
    if residual := parameters.random.residual:
        # Along a curved ridge, the last trace of the gradient can pass for curvature.
        missing |= np.isin(parameters.names, residual.unidentified)
    return breads, missing


def _withhold(fitted: Fitted, df: Floats, missing: Mask, notes: list[list[str]]) -> None:
    """Mark as `missing` the standard errors that cannot be had, or were not asked for."""
    spec, unseen = fitted.likelihood.model.spec, np.isnan(df)
    missing |= unseen
    df[unseen] = np.inf
    for fit in np.flatnonzero(unseen.any(axis=1)).tolist():
        notes[fit].append(
            f"{unseen[fit].sum():,} coefficient(s) have no errors, because no cluster's residuals bear on them."
        )
    skipped = (fitted.optima.failed & (spec.optimizer.technique == "em")) | (not spec.vce.variance_errors)
    missing[skipped] |= _variance_components(fitted.likelihood.parameters)
    for fit in np.flatnonzero(skipped).tolist():
        notes[fit].append(_SKIPPED)


def _variance_components(parameters: Parameters) -> Mask:
    return np.array([item.kind in ("variance", "covariance", "residual") for item in parameters.reported])


def _inverses(information: Floats, jacobian: Floats, location: Mask, held: Mask) -> tuple[dict[str, Floats], Mask]:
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


def _in_user_units(matrix: Floats, jacobian: Floats, missing: Mask) -> Floats:
    return np.where(missing[:, None] | missing[..., None], np.nan, symmetrized(jacobian @ matrix @ jacobian.mT))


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
