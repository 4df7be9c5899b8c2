"""The search for one end of a profile interval. Like the optimizer, it sees only functions of the parameters.

The quantity h is held at a target while quasi-Newton steps climb ℓ. Newton's method then moves the target, on the
signed root z = √(2(ℓ̂ − ℓ)), which is nearly linear in h. A climb is only as exact as the distance still to go needs.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nestmix.arrays import Floats
from nestmix.estimation.search.newton import damped
from nestmix.estimation.search.surface import Points

# Once z is this near its goal, one more Newton step leaves an error of about its square.
_NEAR, _FLAT = 2e-3, 1e-6
# A positive quantity counts as zero below this share of its estimate, and one this many errors out as unbounded.
_ZERO, _FARTHEST = 1e-4, 1e4
_TARGETS, _STEPS, _REACH, _FLATTEST = 60, 200, 1.5, 1e8
# The greatest error that a parameter is taken to have at another start.
_CAUTIOUS = 0.1


@dataclass(frozen=True)
class Point:
    x: Floats
    value: float
    gradient: Floats

    @classmethod
    def invalid(cls, x: Floats) -> "Point":
        return cls(x, np.nan, np.full(len(x), np.nan))

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


T = TypeVar("T")
Search = Generator[Floats, Point, T]
"""It yields each x that it wants, and is sent the point there. So many searches can share a round over the data."""


def in_step(searches: Sequence[Search[T]], evaluate: Callable[[Floats], Points]) -> list[T]:
    """The results of all the searches, with one call of `evaluate` a round."""
    results: dict[int, T] = {}
    answers: dict[int, Point | None] = dict.fromkeys(range(len(searches)))
    while True:
        asked = {}
        for index, answer in answers.items():
            try:
                asked[index] = searches[index].send(answer)  # type: ignore[arg-type]
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in range(len(searches))]
        points = evaluate(np.array(list(asked.values())))
        answers = dict(zip(asked, map(Point, points.x, points.value.tolist(), points.gradient), strict=True))


@dataclass(frozen=True)
class Landscape:
    """The maximum `x` with its log likelihood and inverse information. `sizes` bounds a step in each parameter.

    A scale at zero is stationary whatever the data, so searches start from a point that is `lifted` off such limits.
    An end is checked by climbing to it again from the `other_starts` of its point.
    """

    x: Floats
    value: float
    inverse: Floats
    lifted: Callable[[Floats], Floats]
    other_starts: Callable[[Floats], list[Floats]]
    sizes: Callable[[Floats], Floats]

    def reach(self, x: Floats, step: Floats) -> float:
        """How many times this step may be taken at once."""
        return _REACH / max(float(np.abs(step / self.sizes(x)).max()), 1e-300)


@dataclass(frozen=True)
class Quantity:
    """`at` gives its value and gradient."""

    at: Callable[[Floats], tuple[float, Floats]]
    positive: bool


@dataclass(frozen=True)
class End:
    """`value` is NaN if no end was found. `highest` is the greatest log likelihood met on the way."""

    value: float
    highest: float


@dataclass(frozen=True)
class _Held:
    """A point with the quantity's value and gradient there, and the inverse information as learned so far."""

    point: Point
    value: float
    normal: Floats
    inverse: Floats

    @property
    def slope(self) -> float:
        """dℓ/dh along the profile."""
        along = self.inverse @ self.normal
        return float(along @ self.point.gradient / (along @ self.normal))

    def residual(self, slope: float) -> Floats:
        return self.point.gradient - slope * self.normal

    @property
    def decrement(self) -> float:
        residual = self.residual(self.slope)
        return float(residual @ self.inverse @ residual)

    @property
    def summit(self) -> float:
        """The log likelihood that the climb is expected to reach."""
        return self.point.value + self.decrement / 2


def interval_end(landscape: Landscape, quantity: Quantity, side: int, depth: float) -> Search[End]:
    """Where z reaches `depth`, below the estimate or above it as `side` is −1 or 1."""
    with np.errstate(all="ignore"):
        estimate, x = quantity.at(landscape.x)[0], landscape.lifted(landscape.x)
        normal = quantity.at(x)[1]
        error = float(np.sqrt(normal @ landscape.inverse @ normal))
    if not error > 0 or (quantity.positive and side < 0 and estimate == 0):
        return End(estimate if error > 0 else np.nan, landscape.value)
    search, floor = _Climber(landscape, quantity, depth, error), _ZERO * estimate if quantity.positive else -np.inf
    start = inner = _Held(Point.invalid(x), estimate, normal, landscape.inverse)
    target, outside, leap, checked = estimate + side * depth * error, side * np.inf, 0.0, False
    for _ in range(_TARGETS):
        along = start.inverse @ start.normal
        reach = landscape.reach(start.point.x, along / (along @ start.normal))
        if start is inner and reach < 1e-6 * error:
            # No step moves the quantity any further, as with a correlation that has reached 1.
            return End(inner.value, search.highest)
        target = max(float(np.clip(target, start.value - reach, start.value + reach)), floor)
        held = yield from search.climbed(start, target, enough=target == floor)
        if held is None:
            # The parameters cannot give that value, as with a correlation beyond 1, or ℓ cannot be followed there.
            if abs(target - inner.value) < 1e-6 * error:
                return End(inner.value if search.out_of_range else np.nan, search.highest)
            start, outside, leap, target = inner, target, abs(target - inner.value), (inner.value + target) / 2
            continue
        if not checked and abs(search.gap(held)) < _NEAR:
            checked, other = True, (yield from search.from_elsewhere(held))
            if other and other.summit > held.summit + 10 * _FLAT:
                held, outside, checked = other, side * np.inf, False
        gap, exact = search.gap(held), held.decrement < 100 * _FLAT
        if gap > 0 and (target == floor or abs(target - estimate) > _FARTHEST * error):
            return End(0.0 if target == floor else np.nan, search.highest)
        step = gap * (depth - gap) / -held.slope if side * held.slope < 0 and gap < depth else side * gap * np.inf
        if abs(gap) < _NEAR and exact and abs(step) < error / 10 and held.value + step > floor:
            return End(held.value + step, search.highest)
        if gap > 0:
            inner, outside = held, outside if side * (outside - target) > 0 else side * np.inf
        elif exact or target == outside:
            outside, leap = target, abs(target - start.value)
        start, limit = held if gap > -0.5 else inner, outside if gap > 0 else inner.value
        step = float(np.sign(step)) * min(abs(step), 3 * max(abs(target - estimate), error))
        if abs(step) < abs(limit - target):
            target = held.value + step
        else:
            # A value that was reached in a long leap may have been judged on a lower ridge, so it is tried again.
            target = outside if gap > 0 and abs(outside - target) < leap / 3 else (target + limit) / 2
    return End(np.nan, search.highest)


class _Climber:
    """Maximizes ℓ with the quantity held. `out_of_range` tells that the last failure was to give it that value."""

    def __init__(self, landscape: Landscape, quantity: Quantity, depth: float, error: float) -> None:
        self._landscape, self._quantity, self._depth, self._error = landscape, quantity, depth, error
        self.highest, self.out_of_range = landscape.value, False

    def gap(self, held: _Held) -> float:
        """How far z still is from its goal."""
        return self._depth - float(np.sqrt(2 * max(self._landscape.value - held.summit, 0.0)))

    def from_elsewhere(self, held: _Held) -> Search[_Held | None]:
        """The highest point with the same value of the quantity that another start leads to."""
        lifted, best = self._landscape.lifted(held.point.x), None
        for x in [lifted, *self._landscape.other_starts(lifted)]:
            if np.array_equal(x, held.point.x):
                continue
            # At a flat edge the error is huge, and a first step of that length would lead straight back there.
            errors = np.sqrt(np.diag(self._landscape.inverse))
            shrunk = np.where(x == lifted, 1.0, np.minimum(_CAUTIOUS / errors, 1.0))
            start = _Held(Point.invalid(x), held.value, held.normal, self._landscape.inverse * np.outer(shrunk, shrunk))
            reached = yield from self.climbed(start, held.value, enough=False)
            if reached and (best is None or reached.summit > best.summit):
                best = reached
        return best

    def climbed(self, start: _Held, target: float, enough: bool) -> Search[_Held | None]:
        """With `enough`, any point inside the interval will do."""
        held = yield from self._placed(start.point.x, target, start.inverse)
        if held and start.point.valid:
            along = start.inverse @ start.normal
            held = _learned(start, held, start.normal * (held.value - start.value) / (along @ start.normal))
        for _ in range(_STEPS):
            if held is None:
                return None
            gap = self.gap(held)
            if held.decrement < max(_FLAT, 0.02 * min(gap**2, 0.5) * (abs(gap) >= _NEAR)):
                return held
            if enough and self._landscape.value - held.point.value < self._depth**2 / 2:
                return held
            reached = yield from self._stepped(held, target)
            if reached is None and held.decrement < 100 * _FLAT:
                return held
            held, self.out_of_range = reached, False
        return None

    def _stepped(self, held: _Held, target: float) -> Search[_Held | None]:
        residual = held.residual(held.slope)
        step = held.inverse @ residual
        length = min(self._landscape.reach(held.point.x, step), 1.0)
        for _ in range(20):
            reached = yield from self._placed(held.point.x + length * step, target, held.inverse)
            expected = length * held.decrement
            gain = reached.point.value - held.point.value - held.slope * (reached.value - held.value) if reached else 0
            if reached and gain >= 1e-4 * expected:
                return _learned(held, reached, length * residual)
            if expected < 1e-3 * _FLAT:
                break
            length *= float(np.clip(expected / (2 * (expected - gain)), 0.1, 0.5))
        return None

    def _placed(self, x: Floats, target: float, inverse: Floats) -> Search[_Held | None]:
        """The nearest point, as the information measures distance, at which the quantity has that value."""
        if not (np.diag(inverse) < _FLATTEST * np.diag(self._landscape.inverse)).all():
            # Along a ridge the learned inverse grows without bound, until it has no digits left for the rest.
            inverse = self._landscape.inverse
        found = self._projected(x, target, inverse) or self._projected(x, target, self._landscape.inverse)
        self.out_of_range = found is None
        if found is None or not (point := (yield found[0])).valid:
            return None
        self.highest = max(self.highest, point.value)
        return _Held(point, *found[1:], inverse)

    @np.errstate(all="ignore")
    def _projected(self, x: Floats, target: float, inverse: Floats) -> tuple[Floats, float, Floats] | None:
        tolerance = min(1e-7 * self._error, 1e-3 * target if self._quantity.positive else np.inf)
        (value, normal), length = self._quantity.at(x), 1.0
        for _ in range(80):
            along = inverse @ normal
            if not along @ normal > 0:
                return None
            if abs(value - target) <= tolerance + 1e-14 * abs(target):
                return x, value, normal
            step = along * (target - value) / (along @ normal)
            moved = x + step * length * min(self._landscape.reach(x, step), 1.0)
            if abs((found := self._quantity.at(moved))[0] - target) < abs(value - target):
                x, (value, normal), length = moved, found, min(2 * length, 1.0)
            else:
                length /= 2
        return None


def _learned(before: _Held, after: _Held, expected: Floats) -> _Held:
    """BFGS on the inverse, for ℓ − slope·h, with Powell's damping. `expected` is the fall that was foreseen."""
    step, slope = after.point.x - before.point.x, after.slope
    if not step @ expected > 0:
        return after
    decline = damped(step, before.residual(slope) - after.residual(slope), expected)
    moved, scale = after.inverse @ decline, 1 / (step @ decline)
    half = np.outer(step, scale * ((1 + scale * decline @ moved) / 2 * step - moved))
    return _Held(after.point, after.value, after.normal, after.inverse + half + half.T)
