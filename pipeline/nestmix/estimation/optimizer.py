"""Maximization that sees only a function of the parameters.

A search is a generator: it yields the points it wants and is sent their values. So many searches can share each round
over the data.
"""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from nestmix.arrays import Floats, Mask
from nestmix.estimation import newton
from nestmix.estimation.newton import Axes, difference_steps, from_differences, secant_update

T = TypeVar("T")

_SLOW = 10
# After a step of a thousandth of a standard error, a dear H need not be found again.
_TOO_SHORT_TO_MATTER = 1e-6


@dataclass(frozen=True)
class Trial:
    """A `probe` lies a hair from the last point, and serves only to difference the gradient.

    A trial with a point to `examine` asks for the analytic information there, which comes back as its `guess`. A
    `rough` one asks only for a matrix that is good for steps.
    """

    x: Floats
    probe: bool = False
    examine: "Point | None" = None
    rough: bool = False


@dataclass(frozen=True)
class Point:
    """The value is NaN where the parameters are not valid. `guess` approximates the information, where that is free.

    `noise` is the error that probes leave in the value. The gradient has its own, so smaller gains prove nothing.
    """

    x: Floats
    value: float
    gradient: Floats
    guess: Floats | None = None
    detail: Any = None
    noise: float = 0.0

    @classmethod
    def invalid(cls, x: Floats) -> "Point":
        return cls(x, float("nan"), np.full(len(x), np.nan))

    @property
    def valid(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Search = Generator[list[Trial], list[Point], T]


@dataclass(frozen=True)
class Iteration:
    """`decrement` is g′H⁻¹g with normalized weights: the squared distance to the optimum, in errors."""

    technique: str
    point: Point
    decrement: float | None

    def logged(self) -> "Iteration":
        """Without the matrices, which can be large."""
        return replace(self, point=replace(self.point, guess=None, detail=None))


@dataclass(frozen=True)
class Settings:
    """`sizes` gives the magnitude of each parameter, and `anchors` is as in `Covariance`. `scale` is the mean weight.

    `cheap` evaluations buy an exact Hessian at every step. `guessed` takes the points' guesses as exact.
    `em` gives the next EM iterate of a point. Without `detailed` points, the last tiny step need not be evaluated.
    A `scouting` search only asks how high it can get: it is not observed, and ends without the last step.
    `information` gives the exact information, from a guess and whether this is the last time; by default, differences.
    `steering` gives a cheaper matrix for steps, where there is one. `leaps` continues a slow search's course.
    """

    sizes: Callable[[Floats], Floats]
    anchors: Sequence[int]
    scale: float = 1.0
    cheap: bool = True
    guessed: bool = False
    detailed: bool = True
    scouting: bool = False
    technique: str = "newton"
    iterations: int = 100
    tolerance: float = 1e-8
    information: "Callable[[Point, Floats | None, Settings, bool], Search[Floats]] | None" = None
    steering: "Callable[[Point, Settings], Search[Floats]] | None" = None
    em: Callable[[Point], Floats] | None = None
    leaps: Callable[[Floats, Floats], list[Floats]] | None = None
    observe: Callable[[Iteration], None] = lambda iteration: None


@dataclass(frozen=True)
class Optimum:
    """`failure` says why the search did not converge. `zeroed` marks the parameters that ended on the boundary.

    `passed` has the log likelihoods of lower maxima that were left behind. Once the optimum is judged, `flat` has the
    directions in which the likelihood levels off, as columns.
    """

    point: Point
    information: Floats
    zeroed: Mask
    failure: str | None
    history: list[Iteration] = field(default_factory=list)
    passed: tuple[float, ...] = ()
    flat: Floats | None = None


def drive(
    searches: Mapping[int, Search[T]], evaluate: Callable[[list[tuple[int, Trial]]], list[Point]]
) -> dict[int, T]:
    """Advance all the searches together, with one call of `evaluate` a round."""
    finished: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(searches)
    while asked := _advance(searches, answers, finished):
        trials = [(key, trial) for key, own in asked.items() for trial in own]
        results = iter(evaluate(trials) if trials else ())
        answers = {key: [next(results) for _ in own] for key, own in asked.items()}
    return finished


def in_step(searches: Sequence[Search[T]]) -> Search[list[T]]:
    """Several searches as one, sharing their rounds."""
    finished: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while asked := _advance(dict(enumerate(searches)), answers, finished):
        results = iter((yield [trial for own in asked.values() for trial in own]))
        answers = {key: [next(results) for _ in own] for key, own in asked.items()}
    return [finished[key] for key in range(len(searches))]


def _advance(
    searches: Mapping[int, Search[T]], answers: Mapping[int, Any], finished: dict[int, T]
) -> dict[int, list[Trial]]:
    asked = {}
    for key, points in answers.items():
        try:
            asked[key] = searches[key].send(points)
        except StopIteration as stop:
            finished[key] = stop.value
    return asked


def evaluate_at(x: Floats) -> Search[Point]:
    return (yield [Trial(x)])[0]


def examined(point: Point, rough: bool = False) -> Search[Floats]:
    guess = (yield [Trial(point.x, True, point, rough)])[0].guess
    return np.full((len(point.x),) * 2, np.nan) if guess is None else guess


def observed_information(point: Point, guess: Floats | None, settings: Settings, central: bool) -> Search[Floats]:
    """Differences of the analytic gradient, all in one round."""
    sizes = settings.sizes(point.x)
    axes = None if guess is None else Axes.of(guess / settings.scale, sizes)
    steps = difference_steps(axes, sizes, 5e-4 if central else 2e-5)
    ahead = [Trial(point.x + step, True) for step in steps.T]
    behind = [Trial(point.x - step, True) for step in steps.T]
    points = yield ahead + behind if central else ahead
    gradients = np.array([probe.gradient for probe in points]).reshape(1 + central, *steps.shape)
    declines = (gradients[1] - gradients[0]) / 2 if central else point.gradient - gradients[0]
    return from_differences(steps, declines.T)


def maximize(point: Point, settings: Settings, known: Floats | None = None) -> Search[Optimum]:
    """Newton steps; where the Hessian is dear, secant updates stand in for it while they converge fast.

    `known` is the information of a near-identical problem. While all goes well it is trusted, and never recomputed.
    """
    start, history, slow_steps, kept = point, list[Iteration](), 0, False
    information, trusted = (point.guess if known is None else known), known is not None
    if information is None and settings.technique == "bfgs":
        sizes = np.maximum(settings.sizes(point.x), 0.3)
        information = np.diag(max(4 * np.abs(point.gradient * sizes).max(initial=0.0), settings.scale) / sizes**2)
    exact, stale = False, information is None or (settings.cheap and settings.technique == "newton" and not trusted)
    measure, steer = settings.information or observed_information, settings.technique == "newton" and not settings.cheap
    # The more variance parameters there are, the more slow steps an exact H costs as much as.
    patience = sum(anchor >= 0 for anchor in settings.anchors) // 12
    while True:
        if settings.guessed and point.guess is not None:
            information, exact = point.guess, True
        elif stale and steer and settings.steering:
            # If this matrix proves slow too, the next one is exact.
            information = yield from settings.steering(point, settings)
            stale, trusted, steer, slow_steps = False, False, False, 0
            if not np.isfinite(information).all():
                information = None
                continue
        elif stale or information is None:
            information = yield from measure(point, information, settings, False)
            exact, stale, trusted, kept = True, False, False, False
        if not np.isfinite(information).all():
            return _unfinished(point, information, "the likelihood cannot be evaluated around the estimates", history)
        axes = Axes.of(information / settings.scale, settings.sizes(point.x))
        step = axes.step(point.gradient / settings.scale)
        decrement = float(step @ point.gradient / settings.scale)
        flat = decrement <= settings.tolerance * (1e-2 if trusted else 1)
        if flat and not (exact or trusted or settings.scouting):
            stale, steer = True, False
            continue
        if flat:
            reached = (yield from _leave_saddle(point, axes, settings)) if axes.saddle and exact else None
        elif len(history) >= settings.iterations:
            reached = None
        elif settings.em:
            reached = yield from _em_step(point, step if exact else None, settings)
        else:
            reached = yield from _line_search(point, step, settings)
            if reached is None and not exact:
                stale, steer = True, False
                continue
        history.append(Iteration(settings.technique, point, decrement))
        if not settings.scouting:
            settings.observe(history[-1])
        history[-1] = history[-1].logged()
        if reached is None or len(history) > settings.iterations:
            break
        if settings.leaps and len(history) >= 2 * _SLOW and len(history) % _SLOW == 0 and not settings.em:
            leap = yield from _highest(reached, settings.leaps(history[-_SLOW].point.x, reached.x))
            if leap is not reached:
                point, stale, exact, trusted = leap, True, False, False
                continue
        if exact and not (settings.cheap or kept) and decrement < _TOO_SHORT_TO_MATTER:
            point, kept = reached, True
            continue
        moved, decline = reached.x - point.x, point.gradient - reached.gradient
        information = secant_update(axes.matrix() * settings.scale, moved, decline)
        remaining = reached.gradient @ axes.step(reached.gradient) / settings.scale**2
        slow_steps = (0 if exact else slow_steps) + bool(remaining > 0.2 * decrement)
        slow, far = slow_steps > patience, bool(remaining > 10 * len(step))
        steer = settings.technique == "newton" and not settings.cheap and (far or not (slow and not steer))
        if trusted:
            shrunk = any(
                abs(reached.x[j]) < abs(start.x[j]) / 3 for j, anchor in enumerate(settings.anchors) if j == anchor
            )
            stale = shrunk or len(history) > 15
        else:
            stale = {
                "newton": settings.cheap or slow or (far and settings.steering is not None),
                "bfgs": False,
                "em": len(history) % 20 == 0,
            }[settings.technique]
        point, exact = reached, False
    if settings.scouting:
        return Optimum(point, information, np.zeros(len(point.x), bool), None, history)
    if not flat and len(history) > settings.iterations:
        return _unfinished(point, information, f"the limit of {settings.iterations} iterations was reached", history)
    # Rounding in the value can hide the last gain, but then the estimates are within 1e-3 of a standard error.
    if not flat and decrement > 1e-6:
        return _unfinished(point, information, "no step along the gradient raises the likelihood", history)
    return (yield from _finish(point, step, information, settings, history, refresh=settings.cheap and not trusted))


def _unfinished(point: Point, information: Floats, reason: str, history: list[Iteration]) -> Optimum:
    return Optimum(point, information, np.zeros(len(point.x), bool), reason, history)


def _noise(point: Point, settings: Settings) -> float:
    return float(newton.rounding(point.value, settings.scale)) + point.noise / 100


def _bounded(point: Point, step: Floats, settings: Settings) -> Floats:
    return newton.bounded(step, settings.sizes(point.x))


def _line_search(point: Point, step: Floats, settings: Settings) -> Search[Point | None]:
    step = _bounded(point, step, settings)
    for _ in range(newton.MOST_SHORTENINGS):
        reached = yield from evaluate_at(point.x + step)
        slope, gain = step @ point.gradient, reached.value - point.value
        if reached.valid and newton.progressed(gain, slope, step @ reached.gradient, _noise(point, settings)):
            return reached
        if slope < 1e-13 * settings.scale:
            break
        step = step * newton.shortening(gain, slope, reached.valid)
    return None


def _highest(point: Point, others: list[Floats]) -> Search[Point]:
    tried = yield [Trial(x, True) for x in others]
    return max([point, *(other for other in tried if other.valid)], key=lambda other: other.value)


def _leave_saddle(point: Point, axes: Axes, settings: Settings) -> Search[Point | None]:
    """A variance of zero is always stationary. It is no maximum if the likelihood curves upward there."""
    step = _bounded(point, axes.directions[:, 0], settings)
    points = yield [Trial(point.x + step * length, True) for length in newton.SADDLE_STEPS]
    best = max(points, key=lambda other: other.value if other.valid else -np.inf)
    return best if best.valid and best.value > point.value + 10 * _noise(point, settings) else None


def _em_step(point: Point, step: Floats | None, settings: Settings) -> Search[Point | None]:
    """EM never reaches a boundary, so one that the curvature points to is tried directly."""
    assert settings.em
    x = settings.em(point)
    if step is not None:
        heading = np.abs(point.x + step) < 0.75 * np.abs(point.x)
        vanishing = heading & (np.arange(len(x)) == settings.anchors)
        if vanishing.any():
            reached = yield from evaluate_at(np.where(vanishing, 0.0, x))
            if reached.valid and reached.value > point.value:
                return reached
        if (point.x[np.arange(len(x)) == settings.anchors] == 0).any():
            # Nor can EM turn the range of a singular matrix, so on a boundary it needs the curvature's help.
            return (yield from _line_search(point, step, settings))
    reached = yield from evaluate_at(x)
    return reached if reached.valid else None


def _finish(
    point: Point, step: Floats, information: Floats, settings: Settings, history: list[Iteration], refresh: bool
) -> Search[Optimum]:
    """Take the last step, and round to zero the scales that cannot be told from it."""
    x, anchors = point.x + _bounded(point, step, settings), np.array(settings.anchors, int)
    zeroed = newton.vanished(x, information, anchors, settings.tolerance, settings.scale)
    gain, candidates = float((x - point.x) @ point.gradient) / 2, (np.where(zeroed, 0.0, x), x)[: 1 + zeroed.any()]
    if not (settings.detailed or refresh or zeroed.any()) and 0 <= gain <= 1e-8 * settings.scale:
        point, candidates = replace(point, x=x, value=point.value + gain, gradient=np.zeros(len(x))), ()
    for candidate in candidates:
        reached = yield from evaluate_at(candidate)
        if reached.valid and reached.value >= point.value - 100 * (
            _noise(point, settings) + settings.tolerance * settings.scale
        ):
            point = reached
            break
        zeroed = np.zeros_like(zeroed)
    if refresh:
        refined = yield from (settings.information or observed_information)(point, information, settings, True)
        information = refined if np.isfinite(refined).all() else information
    history[-1] = replace(history[-1], point=point)
    return Optimum(point, information, zeroed, None, history)
