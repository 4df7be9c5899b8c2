"""A bundle's log posterior at given effects, and the search for its modes."""

import math
from typing import Any, NamedTuple

import numpy as np

from nestmix.engines.quadrature.two_level.work_kernels import (
    BASE,
    CURVATURE,
    EFFECT,
    EXP_BASE,
    FACTOR,
    FACTOR_T,
    FIRST_DATA,
    GRAM,
    GRAM_FACTOR,
    MODE,
    MODE_SCORE,
    MOVED,
    PRECISION,
    RIGHT,
    SCORE,
    SECOND_DATA,
    SHIFT,
    SOLVED,
    STEP,
    WEIGHT,
    Work,
    apply,
    dot,
    invert_curvature,
    joined,
    longest,
    move_rows,
    multiply,
    solve,
    triple_dot,
)
from nestmix.kernels.conventions import call_address, inlined
from nestmix.kernels.lanes import LANES, Lanes, every, spread, where
from nestmix.model.families.buffer import BLOCK, ETA, EXP_ETA, FIRST, MODERATE, SECOND, VALUE, exp_of_lanes

_BLOCK_DEPTH = BLOCK // LANES
# The most that one step may move an effect on the scale of η.
_LONGEST_STEP = 5.0
_TOP: Any = np.int64(0)
# Sets of a sweep's terms, as bits: f″; f″ and f‴; log f by the local inputs; and all the terms of those inputs.
CURVES, _BENDS, LOCAL_SLOPES, _LOCAL = np.array([0b100, 0b1100, 0b10010000, 0b1111110000])


class Sweeps(NamedTuple):
    """The addresses of the family's sweeps. `from_exp` is zero unless EXP_BASE is filled and z is constant."""

    plain: int
    from_exp: int


@inlined
def _give_data(work: Work, first: int, count: int) -> None:
    rows, buffer = work.rows, work.buffer
    for i in range(count):
        buffer[FIRST, i], buffer[SECOND, i] = rows[FIRST_DATA, first + i], rows[SECOND_DATA, first + i]


@inlined
def _take_terms(work: Work, target: int, terms: int, first: int, count: int) -> None:
    """Those after f′ whose bits are set in `terms`, times the weights."""
    rows = work.rows
    for term in range(2, 4 + 3 * work.local):
        for i in range(count if terms >> term & 1 else 0):
            rows[target + term, first + i] = rows[WEIGHT, first + i] * work.buffer[VALUE + term, i]


@inlined
def log_posterior(work: Work, sweeps: Sweeps, target: int, terms: int) -> Lanes:
    """Σ w·log f − ½ v′v at EFFECT. The lines from `target` get f′ and the other `terms`, times the weights."""
    rows, buffer, z = work.rows, work.buffer, work.lines.z
    apply(work, FACTOR, EFFECT, SHIFT)
    shift, prior = spread(0.0), spread(0.0)
    for a in range(work.q):
        shift += work.vectors[SHIFT, a] * rows[z + a, 0]
        prior += work.vectors[EFFECT, a] * work.vectors[EFFECT, a]
    from_exp = sweeps.from_exp != 0 and every(abs(shift) < MODERATE / 2)
    exp_shift, value = exp_of_lanes(shift), spread(0.0)
    if not from_exp:
        move_rows(work, SHIFT)
    for start in range(0, work.depth, _BLOCK_DEPTH):
        count, first = min(_BLOCK_DEPTH, work.depth - start), max(start, 0)
        if from_exp:
            for i in range(count):
                buffer[ETA, i] = rows[BASE, first + i] + shift
                buffer[EXP_ETA, i] = rows[EXP_BASE, first + i] * exp_shift
        else:
            for i in range(count):
                buffer[ETA, i] = rows[BASE, first + i] + rows[MOVED, first + i]
        if work.depth > _BLOCK_DEPTH:
            _give_data(work, first, count)
        call_address(sweeps.from_exp if from_exp else sweeps.plain, count * LANES, terms & ~LOCAL_SLOPES, buffer)
        for i in range(count):
            weight = rows[WEIGHT, first + i]
            value += weight * buffer[VALUE, i]
            rows[target + 1, first + i] = weight * buffer[VALUE + 1, i]
        _take_terms(work, target, terms, first, count)
    return joined(work, value) - 0.5 * prior


@inlined
def _factorize(work: Work, trusted: Lanes) -> Lanes:
    """GRAM, CURVATURE and ROOT, with |f″| for −f″ in lanes that are not `trusted`. Returns where H is definite."""
    rows, matrices, z = work.rows, work.matrices, work.lines.z
    for i in range(work.depth):
        curve = rows[work.lines.at_mode + 2, i]
        rows[PRECISION, i] = where(trusted, -curve, abs(curve))
    for a in range(work.q):
        for b in range(a + 1):
            matrices[GRAM, a, b] = matrices[GRAM, b, a] = triple_dot(work, PRECISION, z + a, z + b)
    multiply(work, GRAM, FACTOR, GRAM_FACTOR)
    multiply(work, FACTOR_T, GRAM_FACTOR, CURVATURE)
    for a in range(work.q):
        matrices[CURVATURE, a, a] += 1.0
    return invert_curvature(work)


@inlined
def _newton_step(work: Work) -> Lanes:
    """STEP gets H⁻¹(Λ′·score − v). Returns where H is positive definite; elsewhere the step only goes uphill."""
    vectors, definite = work.vectors, spread(1.0)
    for attempt in range(2):
        factorized = _factorize(work, definite)
        if attempt or every(factorized):
            break
        definite = factorized
    for a in range(work.q):
        vectors[MODE_SCORE, a] = dot(work, work.lines.at_mode + 1, work.lines.z + a)
    apply(work, FACTOR_T, MODE_SCORE, RIGHT)
    for a in range(work.q):
        vectors[RIGHT, a] -= vectors[MODE, a]
    solve(work)
    for a in range(work.q):
        vectors[STEP, a] = vectors[SOLVED, a]
    return definite


@inlined
def _bend_step(work: Work, size: Lanes) -> Lanes:
    """Chebyshev's correction by f‴, where it is small, makes convergence cubic. Returns the share of STEP to try."""
    rows, vectors = work.rows, work.vectors
    apply(work, FACTOR, STEP, SHIFT)
    reach = longest(work, SHIFT)
    move_rows(work, SHIFT)
    for i in range(work.depth):
        rows[MOVED, i] *= rows[MOVED, i]
    for a in range(work.q):
        vectors[SCORE, a] = 0.5 * triple_dot(work, work.lines.at_mode + 3, MOVED, work.lines.z + a)
    apply(work, FACTOR_T, SCORE, RIGHT)
    solve(work)
    small = (longest(work, SOLVED) < 0.3 * size) * (reach < 1.0)
    for a in range(work.q):
        vectors[STEP, a] += where(small, vectors[SOLVED, a], 0.0)
    return _LONGEST_STEP / where(reach > _LONGEST_STEP, reach, _LONGEST_STEP)


@inlined
def find_modes(work: Work, sweeps: Sweeps, tolerance: float, iterations: int) -> tuple[Lanes, bool]:
    """From the start in STEP to MODE, with the terms and ROOT there. Returns the log posterior, and whether it settled.

    The start is taken as a step from zero, so one at which the density is not finite is shortened like any other.
    """
    vectors = work.vectors
    value, length, last, settled = spread(-1e300), spread(1.0), spread(math.inf), spread(0.0)
    reached = definite = spread(0.0)
    for a in range(work.q):
        vectors[MODE, a] = spread(0.0)
    # The data of such a bundle stay in the buffer, for the nodes too; and so do the terms of the last step.
    in_one_block = work.depth <= _BLOCK_DEPTH
    if in_one_block:
        _give_data(work, _TOP, work.depth)
    for iteration in range(iterations + 1):
        for _ in range(40):
            for a in range(work.q):
                vectors[EFFECT, a] = vectors[MODE, a] + length * vectors[STEP, a]
            reached = log_posterior(work, sweeps, work.lines.at_mode, _BENDS if in_one_block else _BENDS | _LOCAL)
            no_worse = reached >= value - 1e-9 * (1.0 + abs(value))
            if every(no_worse) or not work.q:
                break
            length = where(no_worse, length, length / 3.0)
        for a in range(work.q):
            vectors[MODE, a] = vectors[EFFECT, a]
        definite = _newton_step(work)
        size = longest(work, STEP)
        # `Rule.settled`, lane by lane. A lane that has settled moves on by rounding while it waits for the others.
        needless = size <= (1e-3 * tolerance if iteration else 1e-14)
        settled += (last <= tolerance) + needless + (last <= 2.0 * size) * (size <= 5e-7)
        if every(settled) or iteration == iterations or not every(size < math.inf):
            break
        value, last, length = reached, size, _bend_step(work, size)
    if in_one_block:
        _take_terms(work, work.lines.at_mode, _LOCAL, _TOP, work.depth)
    return where(definite, reached, math.nan), every(settled)
