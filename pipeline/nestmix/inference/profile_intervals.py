"""Profile intervals: the values of an estimate at which the best log likelihood lies χ²/2 below the maximum."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from nestmix.arrays import Floats
from nestmix.estimation.diagnosis.infinite_estimates import brought_back, infinite_directions
from nestmix.estimation.fitting import Fitted
from nestmix.estimation.likelihoods.likelihood import Likelihood
from nestmix.estimation.likelihoods.linear import LinearLikelihood
from nestmix.estimation.search.newton import Axes
from nestmix.estimation.search.surface import Points
from nestmix.inference.distributions import critical_value
from nestmix.inference.profile_search import End, Landscape, Quantity, in_step, interval_end
from nestmix.model.parameters import Parameter, Parameters
from nestmix.model.residuals.autoregressions import Autoregressive, Exponential
from nestmix.model.residuals.part import is_variance

# Searches that share a round. Each holds a matrix of the parameters squared.
_PER_ROUND, _MOST_NAMED = 64, 5


def profile_intervals(fitted: Fitted) -> tuple[dict[str, list[float]], list[str]]:
    """For a batch of one: the ends by name, NaN where none was found; and notes. REML leaves the coefficients out."""
    likelihood, optimum = fitted.likelihood, fitted.optima
    parameters, spec = likelihood.parameters, likelihood.model.spec
    chosen = [at for at, own in enumerate(parameters.reported) if own.free and spec.profiles(own.kind)]
    names = [parameters.names[at] for at in chosen]
    information = likelihood.whole_information(optimum.points, optimum.information)[0]
    if optimum.failed[0] or not np.isfinite(information).all():
        return {name: [np.nan] * 2 for name in names}, ["There are no profile intervals, for want of a maximum."]
    # A linear model's coefficients follow the variances exactly, so only their own searches need to move them.
    firsts = [parameters.basis.count * (spec.linear and parameters.reported[at].kind != "fixed") for at in chosen]
    landscapes = {first: _landscape(fitted, information, first) for first in set(firsts)}
    vector, depth = likelihood.vectors(optimum.points)[0], float(critical_value(spec.level, np.inf))
    estimates = [_estimate(parameters, vector[:first], at) for at, first in zip(chosen, firsts, strict=True)]
    reached: dict[tuple[int, int], End] = {}
    for first, landscape in landscapes.items():
        wanted = [(place, side) for place in range(len(chosen)) if firsts[place] == first for side in (-1, 1)]
        for some in (wanted[at : at + _PER_ROUND] for at in range(0, len(wanted), _PER_ROUND)):
            searches = [interval_end(landscape, estimates[place].quantity(vector), side, depth) for place, side in some]
            reached |= zip(some, in_step(searches, partial(_evaluate, likelihood)), strict=True)
    found = [end for _, end in sorted(reached.items())]
    ends = np.array(
        [own.reported(low.value, high.value) for own, low, high in zip(estimates, found[::2], found[1::2], strict=True)]
    )
    notes = []
    if open_ended := [name for name, own in zip(names, ends, strict=True) if np.isnan(own).any()]:
        more = f" and {len(open_ended) - _MOST_NAMED:,} more" * (len(open_ended) > _MOST_NAMED)
        notes.append(
            f"The profile interval of {', '.join(open_ended[:_MOST_NAMED])}{more} lacks an end: the likelihood does "
            "not fall far enough on that side, or could not be followed there."
        )
    if (gain := max((end.highest for end in found), default=-np.inf) - optimum.points.value[0]) > 1e-3:
        notes.append(
            f"This is not the maximum: a profile passed a log likelihood {gain:.3g} higher, so the intervals are too "
            "wide. Try other values for 'optimizer.start'."
        )
    return dict(zip(names, ends.tolist(), strict=True)), notes


@dataclass(frozen=True)
class _Estimate:
    """A reported estimate as a function of the parameters after `leading`.

    A positive one is followed as its root. One that is infinite at its limit is followed as its parameter, which is
    zero there.
    """

    parameters: Parameters
    leading: Floats
    index: int

    @property
    def _positive(self) -> bool:
        own = self.parameters.reported[self.index]
        return own.kind in ("variance", "dispersion") or (own.kind == "residual" and is_variance(own.name))

    @property
    def _reciprocal(self) -> bool:
        return self.parameters.family.reciprocal and self.parameters.reported[self.index].kind == "dispersion"

    def quantity(self, vector: Floats) -> Quantity:
        x = vector[len(self.leading) :]
        if self._reciprocal:
            return Quantity(lambda other: (abs(other[-1]), np.sign(other) * (np.arange(len(x)) == len(x) - 1)), True)
        if self.parameters.reported[self.index].kind != "fixed":
            return Quantity(self._root if self._positive else self._plain, self._positive)
        value, slopes = self._plain(x)
        return Quantity(lambda other: (value + float(slopes @ (other - x)), slopes), False)

    def reported(self, low: float, high: float) -> list[float]:
        """The ends of the estimate, from those of the quantity."""
        if self._reciprocal:
            return [float(self.parameters.family.report(np.array([end or np.nan]))[-1]) for end in (high, low)]
        return [low**2, high**2] if self._positive else [low, high]

    def _plain(self, x: Floats) -> tuple[float, Floats]:
        vector = np.concatenate([self.leading, x])
        slopes = self.parameters.jacobian(vector)[self.index, len(self.leading) :].copy()
        return float(self.parameters.report(vector)[self.index]), slopes

    def _root(self, x: Floats) -> tuple[float, Floats]:
        value, slopes = self._plain(x)
        return float(np.sqrt(value)), slopes / (2 * np.sqrt(value) or 1.0)


@dataclass(frozen=True)
class _Rho:
    """The correlation at one unit of time, followed on a scale that does not depend on that unit.

    Its parameter lies at `place` among those after `leading`.
    """

    process: Autoregressive | Exponential
    leading: Floats
    place: int

    def quantity(self, vector: Floats) -> Quantity:
        return Quantity(self._unit_free, not self.process.signed)

    def reported(self, low: float, high: float) -> list[float]:
        return [self.process.rho_of(low), self.process.rho_of(high)]

    def _unit_free(self, x: Floats) -> tuple[float, Floats]:
        value, slope = self.process.unit_free(float(x[self.place]))
        return value, slope * (np.arange(len(x)) == self.place)


def _estimate(parameters: Parameters, leading: Floats, index: int) -> _Estimate | _Rho:
    if residual := parameters.random.residual:
        first = parameters.spans[1].start + parameters.random.residual_span.start - len(leading)
        for value, (process, suffix) in enumerate(zip(residual.processes, residual.suffixes, strict=True)):
            is_rho = parameters.reported[index] == Parameter(f"rho{suffix}", "residual")
            if is_rho and isinstance(process, Autoregressive | Exponential):
                return _Rho(process, leading, first + int(residual.places(value)[1][-1]))
    return _Estimate(parameters, leading, index)


def _landscape(fitted: Fitted, information: Floats, first: int) -> Landscape:
    """Over the parameters from `first` on, with the others at their best."""
    likelihood, point = fitted.likelihood, fitted.optima.points
    searched, vector = likelihood.searched, likelihood.vectors(point)[0]
    before, own = slice(0, first), slice(first, None)
    beside = information[own, before]
    information = information[own, own] - beside @ np.linalg.solve(information[before, before], beside.T)

    def sizes(x: Floats) -> Floats:
        whole = np.ones(len(vector))
        whole[searched] = likelihood.sizes(np.concatenate([vector[before], x])[searched])
        return np.maximum(whole[own], 1.0)

    # On a boundary some directions are flat. The ridge keeps the steps along them of the parameters' own size.
    axes = Axes.of(information + np.diag(0.1 / sizes(vector[own]) ** 2), sizes(vector[own]))
    scales = np.flatnonzero(likelihood.scales) + searched.start - first
    lifts = np.zeros(len(information))
    lifts[scales] = 1 / np.sqrt(np.maximum(np.abs(np.diag(information))[scales], 1.0))
    inverse = axes.directions / axes.positive @ axes.directions.T
    infinite = infinite_directions(likelihood, fitted.optima, 0)

    def lifted(x: Floats) -> Floats:
        return brought_back(likelihood.parameters, np.where(np.abs(x) < lifts / 4, lifts, x), infinite)

    def other_starts(x: Floats) -> list[Floats]:
        return likelihood.random.other_starts(x, likelihood.parameters.spans[1].start - first)

    return Landscape(vector[own], float(point.value[0]), inverse, lifted, other_starts, sizes)


def _evaluate(likelihood: Likelihood, x: Floats) -> Points:
    fits = np.zeros(len(x), np.int64)
    if isinstance(likelihood, LinearLikelihood):
        return likelihood.held(fits, x)
    # As probes, they leave the remembered modes at those of the estimates, which all the searches start from.
    points = likelihood.evaluate(fits, x, probe=True)
    points.value[points.detail["unsettled"] > 0] = np.nan
    return points
