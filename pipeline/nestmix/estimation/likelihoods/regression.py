"""A generalized model without its random effects, for starting values and the likelihood-ratio test."""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.group_products import mirrored
from nestmix.engines.quadrature import regression as without_effects
from nestmix.errors import DataError
from nestmix.estimation.likelihoods.generalized import GeneralizedLikelihood
from nestmix.estimation.search.hessians import EveryStep, Secant
from nestmix.estimation.search.newton import difference_steps
from nestmix.estimation.search.optimizer import Optima, Settings, climb
from nestmix.estimation.search.surface import Points, Surface
from nestmix.likeness import alone
from nestmix.model.small_matrices import symmetrized, times


class _Regression(Surface):
    """x is γ, or its coordinates along `directions` (fits, coefficients, few); then the auxiliary parameters."""

    detailed = False

    def __init__(self, likelihood: GeneralizedLikelihood, directions: Floats | None) -> None:
        self._likelihood, self._directions, self._family = likelihood, directions, likelihood.parameters.family
        self._count = likelihood.parameters.basis.count if directions is None else directions.shape[2]
        self.scale = likelihood.scale
        self.anchors = np.array([-1] * self._count + self._family.anchors(self._count), np.int64)

    def sizes(self, x: Floats) -> Floats:
        return np.maximum(np.abs(x) / 10, 1)

    def coordinates(self, vectors: Floats) -> Floats:
        gamma, _, auxiliary = self._likelihood.parameters.split(vectors)
        if self._directions is not None:
            gamma = times(self._directions.mT, gamma) / (self._directions**2).sum(axis=1)
        return np.hstack([gamma, auxiliary])

    def vectors(self, fits: Ints, x: Floats) -> Floats:
        """Whole parameter vectors, with θ at zero."""
        gamma = x[:, : self._count] if self._directions is None else times(self._directions[fits], x[:, : self._count])
        return np.hstack([gamma, np.zeros((len(x), self._likelihood.random.count)), x[:, self._count :]])

    def evaluate(self, fits: Ints, x: Floats, probe: bool = False) -> Points:
        likelihood, mixing = self._likelihood, self._likelihood.model.mixing
        requests = likelihood.requests(fits, self.vectors(fits, x))
        value, gradient, lower = likelihood.executor.reduce(
            without_effects.evaluate_shard, likelihood.chunks(), likelihood.model, requests
        )
        gradient, gram = mixing.rows_to_internal(gradient), mixing.grams(mirrored(lower))
        if self._directions is not None:
            directions, count = self._directions[fits], gram.shape[1]
            gradient = np.hstack([times(directions.mT, gradient[:, :count]), gradient[:, count:]])
            gram = directions.mT @ gram @ directions
        return Points(fits, x, value, gradient, {"gram": gram})

    def information(self, points: Points, guess: Floats | None, final: bool) -> Floats:
        """X′|f″|X, which is exact for a concave family, with differences for the auxiliary parameters."""
        count, gram = self._count, points.detail["gram"]
        if not self._family.auxiliary:
            return gram
        if not self._family.concave:
            return super().information(points, guess, final)
        steps = difference_steps(None, self.sizes(points.x), 2e-5)[..., count:]
        columns = self.declines(points, steps) / steps.sum(axis=1, keepdims=True)
        return np.block([[gram, columns[:, :count]], [columns[:, :count].mT, symmetrized(columns[:, count:])]])


class _Scoring(EveryStep):
    refreshes = False


def fit_regressions(likelihood: GeneralizedLikelihood, starts: Floats, constant_only: bool = False) -> Optima:
    """The points are whole parameter vectors, and the information's last rows are the auxiliary parameters'."""
    means = likelihood.batch.models.parameters.basis.means
    surface = _Regression(likelihood, means[..., None][..., : int(means.any())] if constant_only else None)
    start = surface.evaluate(likelihood.fits, surface.coordinates(starts))
    if alone(~start.valid):
        raise DataError(
            "The likelihood cannot be evaluated at the start. Check the scale of the offset and the response."
        )
    policy = Secant if likelihood.parameters.family.auxiliary else _Scoring
    optima = climb(surface, start, Settings(tolerance=1e-6), policy=policy)
    vectors = surface.vectors(likelihood.fits, optima.points.x)
    return replace(optima, points=Points(likelihood.fits, vectors, optima.points.value, np.zeros_like(vectors)))
