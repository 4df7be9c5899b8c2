"""The search for a higher maximum than the first one found.

When a few large groups agree and a few tiny ones do not, the likelihood has one peak at a small variance and another at
a large one. So each variance is tried at zero and along a ladder of values, and the climb is repeated from there.
"""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats, Ints, Mask
from nestmix.estimation.flat_posteriors import can_spike
from nestmix.estimation.infinite_estimates import brought_back, infinite_directions
from nestmix.estimation.likelihood import Likelihood, Problem
from nestmix.estimation.newton import Figure
from nestmix.estimation.optimizer import Optimum, Point, Search, Settings, Trial, in_step, maximize
from nestmix.estimation.residuals.other_starts import residual_starts
from nestmix.model.random_part import RandomPart

# θ²·information is about twice the number of groups that determine a variance. Above this, one peak is sharp.
SHARP = 100
RUNGS = np.array([0.0, 0.004, 0.012, 0.035, 0.1, 0.25, 0.6, 1.5, 4.0, 12.0])
MOST_SCALES = 6
# Where climbs are dear, only a start this near the best log likelihood is followed.
_WITHIN_REACH = 20
_ATTEMPTS, _UNEQUAL = 4, 8
SCOUTING_TOLERANCE, SCOUTING_ITERATIONS = 1e-4, 30


def highest_maximum(
    likelihood: Likelihood, first: Optimum, settings: Settings, regression: Point | None = None, widely: bool = True
) -> Search[Optimum]:
    """`regression` is the fit without random effects, as a point here. Unless `widely`, no other start is tried."""
    best = first
    for _ in range(0 if first.failure else _ATTEMPTS):
        starts = yield from _further_starts(likelihood, best, settings, regression, widely)
        scouting = replace(settings, technique="newton", em=None, scouting=True)
        scouting = replace(scouting, tolerance=SCOUTING_TOLERANCE, iterations=SCOUTING_ITERATIONS)
        rivals = yield from in_step([maximize(start, scouting) for start in starts])
        rival = max((own.point for own in rivals), key=lambda point: point.value, default=best.point)
        if not is_higher(rival.value, best.point.value + rival.noise, settings.scale):
            break
        if (climbed := (yield from maximize(rival, settings))).failure:
            if can_spike(likelihood):
                break
            return replace(climbed, history=best.history + climbed.history)
        best = replace(climbed, history=best.history + climbed.history, passed=(*best.passed, best.point.value))
    return best


def is_higher(rival: Figure, best: Figure, scale: Figure) -> Mask:
    return np.asarray(rival > best + 1e-6 * scale + 1e-10 * np.abs(rival))


def unequal_groups(problem: Problem) -> bool:
    return any(own.greatest >= _UNEQUAL * own.least for own in problem.census.sizes.values())


def is_uneven(problem: Problem) -> bool:
    spec = problem.model.spec
    return unequal_groups(problem) or bool(spec.weights or spec.exposure or isinstance(spec.trials, str))


def _further_starts(
    likelihood: Likelihood, best: Optimum, settings: Settings, regression: Point | None, widely: bool
) -> Search[list[Point]]:
    x, starts = best.point.x, list[Point]()
    if regression is not None and regression.value > best.point.value:
        starts += [point for point in (yield [Trial(regression.x)]) if point.valid]
    if (directions := infinite_directions(likelihood, best)).size:
        starts += [
            point for point in (yield [Trial(brought_back(likelihood.parameters, x, directions))]) if point.valid
        ]
    if widely:
        starts += yield from residual_starts(likelihood, best.point, _WITHIN_REACH * settings.scale)
    weak = [
        (scale, members)
        for scale, members in scales_of(
            likelihood.random, likelihood.parameters.spans[1].start - likelihood.searched.start
        )
        if x[scale] ** 2 * best.information[scale, scale] < SHARP * settings.scale
    ]
    spec, few = likelihood.model.spec, len(weak) <= MOST_SCALES
    uneven = is_uneven(likelihood.problem)
    # One variance of even groups has one peak.
    if not (weak and widely and (uneven or likelihood.random.count > 1)):
        return starts
    thorough = settings.cheap and few and (uneven or spec.linear)
    bases = (
        [x] if regression is None or likelihood.model.spec.linear else [x, _with_variances(likelihood, regression, x)]
    )
    rungs = RUNGS if thorough else RUNGS[:1]
    ladders = [[_moved(base, scale, members, rung) for rung in rungs] for scale, members in weak for base in bases]
    points = yield [Trial(own, True) for ladder in ladders for own in ladder]
    for number, (scale, _) in enumerate(own for own in weak for _ in bases):
        ladder = [point for point in points[number * len(rungs) :][: len(rungs)] if point.valid]
        if not thorough:
            reach = best.point.value - _WITHIN_REACH * settings.scale * (few and uneven)
            starts += [point for point in ladder if point.value > reach and x[scale]]
        elif len(x) == 1 or not spec.linear:
            starts += _other_peaks(ladder, best.point, scale)
        else:
            # The other parameters are held, so a slice can hide a peak that they would follow to.
            starts += _other_peaks(ladder, best.point, scale) + ladder[:1] * bool(x[scale]) + ladder[-3:-2]
    return starts


def scales_of(random: RandomPart, first: int) -> list[tuple[int, Ints]]:
    """Each scale's place in an x whose θ starts at `first`, with the places of the parameters that vanish with it."""
    anchors = np.array(random.anchors(first), int)
    return [(scale, first + np.flatnonzero(anchors == scale)) for scale in np.unique(anchors[anchors >= 0]).tolist()]


def _with_variances(likelihood: Likelihood, regression: Point, x: Floats) -> Floats:
    mixed = regression.x.copy()
    mixed[likelihood.parameters.spans[1]] = x[likelihood.parameters.spans[1]]
    return mixed


def _moved(x: Floats, scale: int, members: Ints, value: float) -> Floats:
    moved = x.copy()
    moved[members] = 0.0
    moved[scale] = value
    return moved


def _other_peaks(ladder: list[Point], best: Point, scale: int) -> list[Point]:
    """On each side of the best point, the highest rung from which the likelihood does not rise towards it."""
    own, peaks = abs(best.x[scale]), []
    below, above = ([point for point in ladder if side * (point.x[scale] - own) > 0] for side in (-1, 1))
    for side, rungs in ((-1, below[::-1]), (1, above)):
        leaving = [
            point
            for point, nearer in zip(rungs, [best, *rungs], strict=False)
            if side * point.gradient[scale] > 0 or point.value > nearer.value
        ]
        peaks += [max(leaving, key=lambda point: point.value)] if leaving else []
    return peaks
