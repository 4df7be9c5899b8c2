"""What the optimizer sees of a batch: a function of the parameters for each fit, and points on those functions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from nestmix.arrays import Array, Floats, Ints, Mask
from nestmix.estimation.search.newton import Axes, difference_steps, from_differences


@dataclass(frozen=True)
class Points:
    """Every array has the points on its first axis. Point i belongs to the fit `fits[i]`, and fits may repeat.

    The value is NaN where the parameters are not valid. `detail` has whatever else the evaluation found.
    """

    fits: Ints
    x: Floats
    value: Floats
    gradient: Floats
    detail: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.fits)

    def __getitem__(self, places: Ints | Mask) -> "Points":
        # The detail of a wide model is large, so it is shared where it can be, and never written to.
        detail = dict(self.detail) if self._all(places) else {name: part[places] for name, part in self.detail.items()}
        return Points(self.fits[places], self.x[places], self.value[places], self.gradient[places], detail)

    def __setitem__(self, places: Ints, other: "Points") -> None:
        self.x[places] = other.x
        self.value[places] = other.value
        self.gradient[places] = other.gradient
        if self._all(places):
            self.detail.update(other.detail)
        elif len(places):
            for name, part in self.detail.items():
                self.detail[name] = part.copy()
                self.detail[name][places] = other.detail[name]

    def _all(self, places: Ints | Mask) -> bool:
        return len(places) == len(self) and bool(
            (places if places.dtype == bool else places == np.arange(len(self))).all()
        )

    def copy(self) -> "Points":
        return self[np.arange(len(self))]

    def singly(self) -> Iterator["Points"]:
        return (self[place] for place in np.arange(len(self))[:, None])

    def plain(self) -> "Points":
        return Points(self.fits, self.x.copy(), self.value.copy(), self.gradient.copy())

    @property
    def valid(self) -> Mask:
        return np.asarray(np.isfinite(self.value) & np.isfinite(self.gradient).all(axis=1))

    @property
    def height(self) -> Floats:
        """The value, or −∞ where the point is not valid."""
        return np.where(self.valid, self.value, -np.inf)

    @property
    def noise(self) -> Floats:
        """The error that the iterative solver's probes leave in the value. Smaller gains prove nothing."""
        return self.detail["noise"] if "noise" in self.detail else np.zeros(len(self))

    @classmethod
    def joined(cls, several: Sequence["Points"]) -> "Points":
        if len(several) == 1:
            return several[0]
        return cls(
            np.concatenate([points.fits for points in several]),
            np.concatenate([points.x for points in several]),
            np.concatenate([points.value for points in several]),
            np.concatenate([points.gradient for points in several]),
            {name: np.concatenate([points.detail[name] for points in several]) for name in several[0].detail},
        )


class Surface(ABC):
    """A function to maximize for each fit. The information is minus its Hessian.

    `scale` has each fit's mean weight, in whose units gains are judged. `anchors` is as in `Covariance`.
    """

    scale: Floats
    anchors: Ints
    cheap = True
    """Whether the information costs so little that every step can have its own."""
    steers_closely = False
    """Whether `steering` is mostly as good for steps as the information, and cheaper."""
    detailed = True
    """Whether the optimum's `detail` is needed, so that even a tiny last step must be evaluated."""
    at_once = 100_000
    """How many points may be held together."""

    @abstractmethod
    def evaluate(self, fits: Ints, x: Floats, probe: bool = False) -> Points:
        """At x (points, parameters). A `probe` is a side trip, from which no later evaluation should start."""

    @abstractmethod
    def sizes(self, x: Floats) -> Floats:
        """The magnitude of each parameter, against which a step is long or short."""

    def information(self, points: Points, guess: Floats | None, final: bool) -> Floats:
        """The observed information (points, parameters, parameters). The `final` one gives the standard errors."""
        return self.differenced_information(points, guess, central=final)

    def steering(self, points: Points) -> Floats | None:
        """A cheaper matrix that is good for steps, if the surface has one."""
        return None

    def leaps(self, earlier: Floats, x: Floats) -> list[Floats]:
        """For one fit: places further along the course of a slow search."""
        return []

    @property
    def scales(self) -> Mask:
        """The parameters that are standard deviations, and so stationary at zero."""
        return np.asarray(self.anchors == np.arange(len(self.anchors)))

    def probed(self, fits: Ints, x: Floats) -> tuple[Floats, Floats]:
        """The heights (fits, several) and gradients (fits, several, parameters) at several probes x of each fit."""
        owners, flat = np.repeat(fits, x.shape[1]), x.reshape(x.shape[0] * x.shape[1], x.shape[2])
        heights, gradients = np.empty(len(flat)), np.empty(flat.shape)
        for first in range(0, len(flat), self.at_once):
            span = slice(first, first + self.at_once)
            points = self.evaluate(owners[span], flat[span], probe=True)
            heights[span], gradients[span] = points.height, points.gradient
        return heights.reshape(x.shape[:2]), gradients.reshape(x.shape)

    def declines(self, points: Points, steps: Floats) -> Floats:
        """How far the gradient falls along each column of `steps` (points, parameters, columns)."""
        gradients = self.probed(points.fits, points.x[:, None] + steps.mT)[1]
        return np.asarray(points.gradient[..., None] - gradients.mT)

    def differenced_information(self, points: Points, guess: Floats | None, central: bool) -> Floats:
        """From differences of the analytic gradient along the axes of a `guess`, all in one round."""
        sizes, fraction = self.sizes(points.x), 5e-4 if central else 2e-5
        steps = difference_steps(None, sizes, fraction)
        if guess is not None and (known := np.isfinite(guess).all(axis=(1, 2))).any():
            axes = Axes.of(guess[known] / self.scale[points.fits[known], None, None], sizes[known])
            steps[known] = difference_steps(axes, sizes[known], fraction)
        if not central:
            return from_differences(steps, self.declines(points, steps))
        ahead, behind = np.split(self.declines(points, np.concatenate([steps, -steps], axis=2)), 2, axis=2)
        return from_differences(steps, (ahead - behind) / 2)


class Subspace(Surface):
    """A surface over its `free` parameters, with the others held at their values in `held`."""

    def __init__(self, surface: Surface, free: Mask, held: Floats) -> None:
        self._surface, self._free, self._held = surface, free, held
        places = np.append(np.cumsum(free) - 1, -1)
        self.scale, self.anchors, self.cheap = surface.scale, places[surface.anchors[free]], surface.cheap

    def whole(self, x: Floats) -> Floats:
        vectors = np.tile(self._held, (len(x), 1))
        vectors[:, self._free] = x
        return vectors

    def evaluate(self, fits: Ints, x: Floats, probe: bool = False) -> Points:
        points = self._surface.evaluate(fits, self.whole(x), probe)
        return Points(fits, x, points.value, points.gradient[:, self._free], points.detail)

    def sizes(self, x: Floats) -> Floats:
        return self._surface.sizes(self.whole(x))[:, self._free]
