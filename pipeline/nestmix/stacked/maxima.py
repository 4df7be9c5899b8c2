"""Which fits of a stack have a higher maximum than the first one found. The starts are those of `estimation.maxima`."""

import numpy as np

from nestmix.arrays import Floats, Ints, Mask
from nestmix.estimation import further_starts, maxima
from nestmix.stacked.likelihoods import Likelihoods, Points
from nestmix.stacked.search import Optima, maximize


def with_higher_maxima(likelihoods: Likelihoods, optima: Optima, regression: Points) -> Mask:
    higher, best = np.zeros(len(regression), bool), optima.points
    rounds = np.zeros(len(higher), np.int64)
    starts = _further_starts(likelihoods, optima, regression)
    for first in range(0, len(starts), step := likelihoods.at_once):
        own = starts[np.arange(first, min(first + step, len(starts)))]
        rivals = maximize(likelihoods, own, maxima.SCOUTING_TOLERANCE, maxima.SCOUTING_ITERATIONS, scouting=True)
        better = maxima.is_higher(rivals.points.value, best.value[own.fits], likelihoods.scale[own.fits])
        higher[own.fits[better]] = True
        np.maximum.at(rounds, own.fits, rivals.rounds)
    likelihoods.rounds += rounds
    return higher


def _further_starts(likelihoods: Likelihoods, optima: Optima, regression: Points) -> Points:
    best, sound, problems = optima.points, ~likelihoods.apart, likelihoods.problems.each
    layout = further_starts.Layout.of(likelihoods.parameters, likelihoods.searched)
    sharpness = further_starts.sharpness(best.x, optima.information, likelihoods.scale)
    uneven, balanced, small = (
        np.array([holds(problem) for problem in problems])
        for holds in (maxima.is_uneven, maxima.is_balanced, maxima.is_small)
    )
    distant = further_starts.distant_starts(layout, best.x, sharpness, uneven, balanced)
    direct = [(regression.x, regression.value > best.value), *((x, wanted & small) for x, wanted in distant)]
    starts = [best[np.arange(0)]]
    for x, wanted in direct:
        if len(fits := np.flatnonzero(sound & wanted)):
            points = likelihoods.evaluate(fits, x[fits])
            starts.append(points[points.valid])
    likelihoods.rounds += sound & np.any([wanted for _, wanted in direct], axis=0)
    weak = further_starts.weak_scales(layout, sharpness) & sound[:, None]
    searched = further_starts.needs_search(layout, weak, uneven)
    thorough = further_starts.needs_ladder(layout, weak, uneven)
    likelihoods.rounds += searched
    bases = [best.x] if layout.linear else [best.x, further_starts.with_variances_of(layout, regression.x, best.x)]
    for scale, is_weak in zip(layout.scales, weak.T, strict=True):
        for base in bases:
            if len(fits := np.flatnonzero(is_weak & searched & ~thorough)):
                zero = _ladder(likelihoods, layout, fits, base, scale, further_starts.RUNGS[:1])[0]
                starts.append(zero[(zero.value > best.value[fits]) & (best.x[fits, scale] != 0)])
            if len(fits := np.flatnonzero(is_weak & searched & thorough)):
                ladder = _ladder(likelihoods, layout, fits, base, scale, further_starts.RUNGS)
                values = np.column_stack([rung.value for rung in ladder])
                slopes = np.column_stack([rung.gradient[:, scale] for rung in ladder])
                chosen = further_starts.promising_rungs(layout, values, slopes, best.x[fits, scale], best.value[fits])
                starts += [rung[wanted] for rung, wanted in zip(ladder, chosen.T, strict=True)]
    joined = Points.joined(starts)
    return joined[~likelihoods.apart[joined.fits]]


def _ladder(
    likelihoods: Likelihoods, layout: further_starts.Layout, fits: Ints, base: Floats, scale: int, rungs: Floats
) -> list[Points]:
    x = further_starts.ladder(layout, base[fits], scale, rungs)
    ladder = likelihoods.probed(fits, np.ascontiguousarray(x.swapaxes(0, 1)))
    likelihoods.apart[fits] |= ~np.all([points.valid for points in ladder], axis=0)
    return ladder
