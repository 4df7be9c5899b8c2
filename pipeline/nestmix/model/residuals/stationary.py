"""Structures with one variance, and a correlation that depends on the lag. ψ is log s and then the `shape`."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Array, Floats
from nestmix.model.residuals.levinson import from_partial, to_partial
from nestmix.model.residuals.process import Process, shrinkage

_COMPLEX_STEP, _REAL_STEP = 1e-30, 1e-5
# A correlation this near to the end of its range is said to be there.
NEAR = 1e-4
_MOST_TIMES_CHECKED = 500


class Stationary(Process):
    """R(lag) = s²·ρ(lag), where ψ is log s and then the `shape` of the autocorrelations ρ."""

    @property
    @abstractmethod
    def shape_names(self) -> list[str]: ...

    @abstractmethod
    def correlations(self, shapes: Array, lags: Floats) -> Array:
        """The autocorrelations ρ (n, lags) for shapes (n, parameters), which may be complex."""

    @abstractmethod
    def shown(self, shape: Array) -> Array:
        """The shape as it is reported."""

    @abstractmethod
    def shape_of(self, shown: Floats) -> Floats:
        """The shape for these reported values: the inverse of `shown`."""

    @abstractmethod
    def start(self, correlations: Floats) -> Floats:
        """A valid shape with about these autocorrelations, one for each parameter. The first is that of neighbours."""

    @property
    def names(self) -> list[str]:
        return ["var(Residual)", *self.shape_names]

    @property
    def scales(self) -> list[int]:
        return [0]

    def keys(self, first: Floats, second: Floats) -> Floats:
        return np.abs(first - second)

    def values(self, psi: Floats, keys: Floats) -> Floats:
        return np.asarray(np.exp(2 * psi[0]) * self.correlations(psi[None, 1:], keys)[0])

    def slopes(self, psi: Floats, keys: Floats) -> Floats:
        """∂R/∂ψ (parameters, lags) for R = s²ρ: 2R by log s, and then s²·∂ρ/∂shape."""
        return np.vstack([2 * self.values(psi, keys), np.exp(2 * psi[0]) * self._shape_slopes(psi[1:], keys)])

    def bend(self, psi: Floats, keys: Floats, gradient: Floats) -> Floats:
        """Σ gradient·∂²R/∂ψ² (parameters, parameters) for R = s²ρ, with the lags as keys and a gradient (lags,)."""
        bend = np.zeros((len(psi),) * 2)
        bend[0] = bend[:, 0] = 2 * self.slopes(psi, keys) @ gradient
        bend[1:, 1:] = np.exp(2 * psi[0]) * self._shape_bend(psi[1:], keys, gradient)
        return bend

    def _shape_slopes(self, shape: Floats, lags: Floats) -> Floats:
        """∂ρ/∂shape (shape, lags), by the complex step."""
        return np.asarray(self.correlations(shape + 1j * _COMPLEX_STEP * np.eye(len(shape)), lags).imag / _COMPLEX_STEP)

    def _shape_bend(self, shape: Floats, lags: Floats, gradient: Floats) -> Floats:
        """Σ gradient·∂²ρ/∂shape² (shape, shape), by central differences of the exact first derivatives."""
        steps = _REAL_STEP * np.eye(len(shape))
        changes = [self._shape_slopes(shape + step, lags) - self._shape_slopes(shape - step, lags) for step in steps]
        bend = np.array([change @ gradient for change in changes]).reshape(steps.shape) / (2 * _REAL_STEP)
        return np.asarray((bend + bend.T) / 2)

    def rescaled(self, psi: Array, log_factor: Array | float) -> Array:
        return np.concatenate([psi[..., :1] + log_factor, psi[..., 1:]], axis=-1)

    def report(self, psi: Array) -> Array:
        shown = [self.shown(row[1:]) for row in psi.reshape(-1, self.count)]
        return np.concatenate([np.exp(2 * psi[..., :1]), np.reshape(shown, psi[..., 1:].shape)], axis=-1)

    def internal(self, reported: Floats) -> Floats:
        return np.concatenate([np.log(reported[:1]) / 2, self.shape_of(reported[1:])])

    def white(self) -> Floats:
        return np.zeros(self.count)

    def generic(self) -> Floats:
        return np.concatenate([[0.0], self.start(np.cumprod(np.full(self.count - 1, 0.3)))])

    def other_starts(self, psi: Floats) -> list[Floats]:
        """If the correlations are at a limit, one further start: generic correlations, with the same scale."""
        return [self.generic() + psi * (np.arange(self.count) == 0)] if self.limits(psi) else []


@dataclass(frozen=True)
class Independent(Stationary):
    @property
    def reach(self) -> float:
        return 0.0

    @property
    def shape_names(self) -> list[str]:
        return []

    def correlations(self, shapes: Array, lags: Floats) -> Array:
        return np.tile(lags == 0, (len(shapes), 1)).astype(shapes.dtype)

    def shown(self, shape: Array) -> Array:
        return shape

    def shape_of(self, shown: Floats) -> Floats:
        return shown

    def start(self, correlations: Floats) -> Floats:
        return np.zeros(0)


@dataclass(frozen=True)
class Exchangeable(Stationary):
    """The shape is the log ratio of R's two eigenvalues in the `longest` series, so ρ can fall to −1/(longest − 1)."""

    longest: int

    @property
    def reach(self) -> float:
        return np.inf

    @property
    def shape_names(self) -> list[str]:
        return ["cov(Residual)"]

    def correlations(self, shapes: Array, lags: Floats) -> Array:
        return np.where(lags == 0, 1.0, self.shown(shapes))

    def shown(self, shape: Array) -> Array:
        """The correlation ρ = (r − 1)/(r − 1 + longest), where r = e^shape is the ratio of the eigenvalues."""
        return np.asarray(np.expm1(shape) / (np.expm1(shape) + self.longest))

    def shape_of(self, shown: Floats) -> Floats:
        return np.log1p(self.longest * shown / (1 - shown))

    def start(self, correlations: Floats) -> Floats:
        return self.shape_of(correlations.clip(-0.9 / (self.longest - 1), 0.99))

    def report(self, psi: Array) -> Array:
        variance = np.exp(2 * psi[..., :1])
        return np.concatenate([variance, variance * self.shown(psi[..., 1:])], axis=-1)

    def internal(self, reported: Floats) -> Floats:
        return super().internal(reported / [1.0, reported[0]])

    def limits(self, psi: Floats) -> list[str]:
        limits = perfect(self.shown(psi[1:]).clip(0))
        if np.exp(psi[1]) < NEAR:
            limits.insert(0, f"the residuals' correlation is at its least, −1/{self.longest - 1}")
        return limits


@dataclass(frozen=True)
class MovingAverage(Stationary):
    """The shape is that of the autoregression with the coefficients −θ, which makes the process invertible."""

    order: int

    @property
    def reach(self) -> float:
        return self.order

    @property
    def shape_names(self) -> list[str]:
        return numbered("theta", self.order)

    def correlations(self, shapes: Array, lags: Floats) -> Array:
        """The autocorrelations (n, lags) for shapes (n, order): ρ(k) ∝ Σ θ(j)·θ(j + k), with θ(0) = 1."""
        theta = np.hstack([np.ones((len(shapes), 1)), -from_partial(np.tanh(shapes))[0]])
        sums = np.array([(theta[:, k:] * theta[:, : self.order + 1 - k]).sum(axis=1) for k in range(self.order + 1)]).T
        return _at_lags(sums[:, 1:] / sums[:, :1], lags)

    def shown(self, shape: Array) -> Array:
        return np.asarray(-from_partial(np.tanh(shape[None]))[0][0])

    def shape_of(self, shown: Floats) -> Floats:
        return np.arctanh(to_partial(-shown))

    def start(self, correlations: Floats) -> Floats:
        """A starting shape from the autocorrelations (order,), by the innovations algorithm.

        Far down, a row of R's Cholesky factor holds the moving average's coefficients.
        """
        correlations = correlations * shrinkage(_least_spectrum(correlations), 0.1)
        row = np.linalg.cholesky(_toeplitz(correlations, 20 + 4 * self.order))[-1, ::-1]
        partial = to_partial(-row[1 : self.order + 1] / row[0])
        return np.asarray(np.arctanh(np.nan_to_num(partial).clip(-0.9, 0.9)))

    def limits(self, psi: Floats) -> list[str]:
        # The likelihood is symmetric about this edge, and so flat there that a search ends further from it.
        if (1 - np.abs(np.tanh(psi[1:])) < 10 * NEAR).any():
            return ["the moving average has a unit root: the residuals are more correlated than its order allows"]
        return []


@dataclass(frozen=True)
class Toeplitz(Stationary):
    """The shape is the correlations themselves. Those under which some series has no covariance matrix are invalid.

    The longest series runs over `span` times.
    """

    order: int
    span: int = 0

    @property
    def reach(self) -> float:
        return self.order

    @property
    def shape_names(self) -> list[str]:
        return numbered("rho", self.order)

    def correlations(self, shapes: Array, lags: Floats) -> Array:
        return _at_lags(shapes, lags)

    def _shape_bend(self, shape: Floats, lags: Floats, gradient: Floats) -> Floats:
        return np.zeros((len(shape),) * 2)

    def shown(self, shape: Array) -> Array:
        return shape

    def shape_of(self, shown: Floats) -> Floats:
        return np.where(np.abs(shown) < 1, shown, np.nan)

    def start(self, correlations: Floats) -> Floats:
        """The autocorrelations (order,), shrunk until the longest series has a positive definite matrix."""
        if self.span > _MOST_TIMES_CHECKED:
            return correlations * shrinkage(_least_spectrum(correlations), 0.1)
        return correlations * shrinkage(np.linalg.eigvalsh(_toeplitz(correlations, self.span))[0], 0.02)

    def limits(self, psi: Floats) -> list[str]:
        times = np.arange(min(self.span, _MOST_TIMES_CHECKED), dtype=np.float64)
        singular = np.linalg.eigvalsh(self.matrix(self.rescaled(psi, -psi[0]), times))[0] < NEAR
        return ["the correlations give no positive definite matrix over a whole run of times"] if singular else []


def numbered(name: str, count: int) -> list[str]:
    return [f"{name}{number}" for number in range(1, count + 1)]


def perfect(correlations: Floats) -> list[str]:
    """A note if any correlation is all but ±1."""
    if (1 - np.abs(correlations) < NEAR).any():
        return ["the residuals are all but perfectly correlated"]
    return []


def _at_lags(correlations: Array, lags: Floats) -> Array:
    """ρ (n, lags) at these lags, from ρ (n, p) at the lags 1 to p. It is 1 at lag 0, and 0 beyond p."""
    table = np.pad(correlations, ((0, 0), (1, 1)), constant_values=(1, 0))
    return table[:, np.minimum(lags, table.shape[1] - 1).astype(np.int64)]


def _toeplitz(correlations: Floats, size: int) -> Floats:
    """The correlation matrix (size, size) of consecutive times, from ρ (p,) at the lags 1 to p."""
    times = np.arange(size, dtype=np.float64)
    return np.asarray(_at_lags(correlations[None], np.abs(times[:, None] - times))[0])


def _least_spectrum(correlations: Floats) -> float:
    """The minimum over ω of 1 + 2 Σ ρ(k)·cos kω: the least eigenvalue that a series of any length can have."""
    return float(1 + 2 * np.fft.rfft(np.append(0.0, correlations), 64 * len(correlations)).real.min())
