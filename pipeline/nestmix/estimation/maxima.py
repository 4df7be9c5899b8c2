"""The search for a higher maximum than the first one found.

When a few large groups agree and a few tiny ones do not, the likelihood has one peak at a small variance and another at
a large one. So each variance is tried at zero and along a ladder of values, and the climb is repeated from there. In
small data the variances, the dispersion and the zero inflation can also stand in for each other, so climbs start from
distant points too. `further_starts.py` decides which points are worth a try.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Ints, Mask
from nestmix.estimation import further_starts
from nestmix.estimation.flat_posteriors import can_spike
from nestmix.estimation.further_starts import RUNGS, Layout
from nestmix.estimation.infinite_estimates import brought_back, fading_inflation, inflation_places
from nestmix.estimation.likelihood import Likelihood, Problem
from nestmix.estimation.newton import Figure
from nestmix.estimation.optimizer import Optimum, Point, Search, Settings, Trial, evaluate_at, in_step, maximize
from nestmix.estimation.residuals.other_starts import residual_starts
from nestmix.model.families.inflated import Inflated

_ATTEMPTS, _UNEQUAL = 4, 8
_FEW_ROWS, _FEW_GROUPS = 200, 12
# Times the first logit, for a share of structural zeros that no row's likelihood can tell from none.
_NO_INFLATION = 25
SCOUTING_TOLERANCE, SCOUTING_ITERATIONS = 1e-4, 30


def highest_maximum(
    likelihood: Likelihood,
    first: Optimum,
    settings: Settings,
    regression: Point | None = None,
    widely: bool = True,
    is_spike: Callable[[Point], bool] = lambda point: False,
) -> Search[Optimum]:
    """`regression` is the fit without random effects, as a point here. Unless `widely`, the variances stay put.

    `is_spike` says whether a point owes its height to the integration's error.
    """
    scouting = replace(settings, technique="newton", em=None, scouting=True)
    scouting = replace(scouting, tolerance=SCOUTING_TOLERANCE, iterations=SCOUTING_ITERATIONS)
    best = first
    for _ in range(0 if first.failure else _ATTEMPTS):
        starts = yield from _starts(likelihood, best, settings, regression, widely)
        scouts = [_scouted(start, scouting) for start in starts]
        if widely and best is first:
            scouts += _without_inflation(likelihood, best, scouting)
        peaks = [peak for peak in (yield from in_step(scouts)) if peak.valid]
        peaks.sort(key=lambda point: -point.value)
        higher = (peak for peak in peaks if is_higher(peak.value, best.point.value + peak.noise, settings.scale))
        rival = next((peak for peak in higher if not is_spike(peak)), None)
        if rival is None:
            break
        climbed = yield from maximize(rival, settings)
        # Where the approximation is unbounded, a higher point that is no maximum means nothing.
        if (climbed.failure and can_spike(likelihood)) or is_spike(climbed.point):
            break
        if climbed.failure:
            return replace(climbed, history=best.history + climbed.history)
        best = replace(climbed, history=best.history + climbed.history, passed=(*best.passed, best.point.value))
    return best


def is_higher(rival: Figure, best: Figure, scale: Figure) -> Mask:
    return np.asarray(rival > best + 1e-6 * scale + 1e-10 * np.abs(rival))


def unequal_groups(problem: Problem) -> bool:
    return any(sizes.greatest >= _UNEQUAL * sizes.least for sizes in problem.census.sizes.values())


def is_uneven(problem: Problem) -> bool:
    spec = problem.model.spec
    return unequal_groups(problem) or bool(spec.weights or spec.exposure or isinstance(spec.trials, str))


def is_balanced(problem: Problem) -> bool:
    return not is_uneven(problem) and all(sizes.greatest == sizes.least for sizes in problem.census.sizes.values())


def is_small(problem: Problem) -> bool:
    """Whether a handful of rows or of tiny groups can make a peak of their own."""
    few_groups = any(sizes.count <= _FEW_GROUPS for sizes in problem.census.sizes.values())
    return problem.rows <= _FEW_ROWS or (few_groups and unequal_groups(problem))


def _starts(
    likelihood: Likelihood, best: Optimum, settings: Settings, regression: Point | None, widely: bool
) -> Search[list[Point]]:
    vectors = _off_boundaries(likelihood, best, regression)
    layout = Layout.of(likelihood.parameters, likelihood.searched)
    sharpness = further_starts.sharpness(best.point.x, best.information, settings.scale)
    if widely and is_small(likelihood.problem):
        vectors += _distant(likelihood, layout, best, sharpness)
    starts = [point for point in (yield [Trial(x) for x in vectors]) if point.valid] if vectors else []
    if widely:
        starts += yield from residual_starts(likelihood, best.point, further_starts.WITHIN_REACH * settings.scale)
        starts += yield from _from_ladders(likelihood, layout, best.point, sharpness, settings, regression)
    return starts


def _off_boundaries(likelihood: Likelihood, best: Optimum, regression: Point | None) -> list[Floats]:
    """The fit without random effects if it is higher, and a zero inflation brought back from infinity."""
    vectors = []
    if regression is not None and regression.value > best.point.value:
        vectors.append(regression.x)
    if (directions := fading_inflation(likelihood, best)).size:
        vectors.append(brought_back(likelihood.parameters, best.point.x, directions))
    return vectors


def _distant(likelihood: Likelihood, layout: Layout, best: Optimum, sharpness: Floats) -> list[Floats]:
    problem = likelihood.problem
    x = brought_back(likelihood.parameters, best.point.x, fading_inflation(likelihood, best))
    starts = further_starts.distant_starts(layout, x, sharpness, is_uneven(problem), is_balanced(problem))
    return [start for start, wanted in starts if wanted]


def _without_inflation(likelihood: Likelihood, best: Optimum, scouting: Settings) -> list[Search[Point]]:
    """Fits of the contained models in which the random effects, or the dispersion, must explain the zeros."""
    parameters, family = likelihood.parameters, likelihood.parameters.family
    if not (isinstance(family, Inflated) and is_small(likelihood.problem)):
        return []
    layout = Layout.of(parameters, likelihood.searched)
    sharpness = further_starts.sharpness(best.point.x, best.information, scouting.scale)
    if not further_starts.any_flat(layout, sharpness):
        return []
    held = inflation_places(parameters)
    x = further_starts.with_scales_at(layout, best.point.x, 1.0)
    x[held] = _NO_INFLATION * family.first
    starts = [x, further_starts.at_limit(x)] if layout.has_limit and x[-1] else [x]
    return [_scouted_holding(start, held, scouting) for start in starts]


def _scouted(start: Point, scouting: Settings) -> Search[Point]:
    return (yield from maximize(start, scouting)).point


def _scouted_holding(x: Floats, held: Mask, scouting: Settings) -> Search[Point]:
    """The highest point that the other parameters reach from x."""
    free = ~held

    def whole(moved: Floats) -> Floats:
        vector = x.copy()
        vector[free] = moved
        return vector

    def climb() -> Search[Optimum | None]:
        start = yield from evaluate_at(x[free])
        return (yield from maximize(start, settings)) if start.valid else None

    places = np.append(np.cumsum(free) - 1, -1)
    settings = replace(scouting, information=None, steering=None, leaps=None)
    settings = replace(settings, anchors=places[np.array(scouting.anchors)[free]].tolist())
    settings = replace(settings, sizes=lambda moved: scouting.sizes(whole(moved))[free])
    search = climb()
    trials = next(search)
    while True:
        points = yield [replace(trial, x=whole(trial.x)) for trial in trials]
        try:
            trials = search.send([replace(point, x=point.x[free], gradient=point.gradient[free]) for point in points])
        except StopIteration as stop:
            return (yield from evaluate_at(whole(stop.value.point.x))) if stop.value else Point.invalid(x)


def _from_ladders(
    likelihood: Likelihood, layout: Layout, best: Point, sharpness: Floats, settings: Settings, regression: Point | None
) -> Search[list[Point]]:
    weak = further_starts.weak_scales(layout, sharpness)
    uneven = is_uneven(likelihood.problem)
    if not further_starts.needs_search(layout, weak, uneven):
        return []
    thorough = settings.cheap and further_starts.needs_ladder(layout, weak, uneven)
    rungs = RUNGS if thorough else RUNGS[:1]
    bases = [best.x]
    if regression is not None and not layout.linear:
        bases.append(further_starts.with_variances_of(layout, regression.x, best.x))
    scales: Ints = np.repeat(layout.scales[weak], len(bases))
    ladders = [further_starts.ladder(layout, base, scale, rungs) for scale in layout.scales[weak] for base in bases]
    points = yield [Trial(x, True) for ladder in ladders for x in ladder]
    values = np.array([point.value if point.valid else np.nan for point in points]).reshape(-1, len(rungs))
    gradients = np.array([point.gradient for point in points]).reshape(*values.shape, -1)
    chosen = np.zeros(values.shape, bool)
    for row, scale in enumerate(scales):
        if thorough:
            slopes = gradients[row, :, scale]
            chosen[row] = further_starts.promising_rungs(layout, values[row], slopes, best.x[scale], best.value)
        else:
            shortfall = (best.value - values[row]) / settings.scale
            chosen[row] = further_starts.zero_is_promising(shortfall, best.x[scale], weak, uneven)
    return [point for point, wanted in zip(points, chosen.ravel(), strict=True) if wanted]
