"""A bundle's integral over the nodes v = mode + T·t, its exact derivatives, and Louis's information."""

import math

from nestmix.arrays import Floats
from nestmix.engines.quadrature.two_level.mode_kernels import CURVES, LOCAL_SLOPES, Sweeps, log_posterior
from nestmix.engines.quadrature.two_level.work_kernels import (
    BY_CURVATURE,
    BY_MODE,
    BY_PRECISION,
    BY_ROOT,
    CATEGORY,
    EFFECT,
    FACTOR,
    FACTOR_T,
    GRAM,
    GRAM_FACTOR,
    LEFT,
    MODE,
    MODE_SCORE,
    MOVED,
    RIGHT,
    ROOT,
    ROOT_T,
    SCORE,
    SHIFT,
    SOLVED,
    SPARE,
    STEP,
    Work,
    add_multiple,
    apply,
    clear,
    dot,
    joined,
    move_rows,
    multiply,
    solve,
    triple_dot,
)
from nestmix.kernels.conventions import inlined
from nestmix.kernels.lanes import Lanes, every, spread, where
from nestmix.model.families.buffer import exp_of_lanes


@inlined
def _reset(work: Work, information: bool) -> None:
    clear(work, work.lines.adjoints, work.lines.stop if information else work.lines.moments)
    for entry in range(len(work.result)):
        work.result[entry] = spread(0.0)
    for a in range(work.q):
        work.vectors[BY_MODE, a] = spread(0.0)
        for b in range(work.q):
            work.matrices[BY_ROOT, a, b] = spread(0.0)


@inlined
def _add_node(work: Work, terms: int, mass: Lanes, grid: Floats, node: int) -> None:
    """The mass times the log posterior's derivatives at EFFECT: by the rows' inputs, Λ, the mode and T."""
    vectors, p, q = work.vectors, work.p, work.q
    for line in range(1 + work.local):
        add_multiple(work, work.lines.adjoints + line, mass, terms + 1 + 3 * line)
    for a in range(q):
        vectors[SCORE, a] = dot(work, terms + 1, work.lines.z + a)
    apply(work, FACTOR_T, SCORE, RIGHT)
    for a in range(q):
        by_effect = mass * (vectors[RIGHT, a] - vectors[EFFECT, a])
        vectors[BY_MODE, a] += by_effect
        for b in range(q):
            work.matrices[BY_ROOT, a, b] += by_effect * grid[node, b]
            work.scores[p + a * q + b] = vectors[SCORE, a] * vectors[EFFECT, b]
            work.result[1 + p + a * q + b] += mass * work.scores[p + a * q + b]


@inlined
def _add_second_moments(work: Work, terms: int, mass: Lanes, triangle: int) -> None:
    """The mass times the scores' products, and times each row's f″·[1, v][1, v]′."""
    scores, result, effects = work.scores, work.result, work.vectors
    for j in range(work.p):
        scores[j] = dot(work, terms + 1, work.lines.x + j)
        result[1 + j] += mass * scores[j]
    entry = triangle
    for j in range(len(scores)):
        weighted = mass * scores[j]
        for k in range(j + 1):
            result[entry] += weighted * scores[k]
            entry += 1
    line = work.lines.moments
    for a in range(work.q + 1):
        weighted = mass * effects[EFFECT, a - 1] if a else mass
        for b in range(a + 1):
            add_multiple(work, line, weighted * effects[EFFECT, b - 1] if b else weighted, terms + 2)
            line += 1


@inlined
def _column_and_effect(work: Work, parameter: int) -> tuple[int, int]:
    """∂η by a parameter is a line of the rows times an entry of [1, v]."""
    if parameter < work.p:
        return work.lines.x + parameter, 0
    return work.lines.z + (parameter - work.p) // work.q, 1 + (parameter - work.p) % work.q


@inlined
def _louis(work: Work, share: Lanes, triangle: int) -> None:
    """E[−∂² log f] − Var[∂ log f], from sums whose masses times `share` add up to one."""
    result, entry = work.result, triangle
    for j in range(len(work.scores)):
        first, a = _column_and_effect(work, j)
        for k in range(j + 1):
            second, b = _column_and_effect(work, k)
            moment = work.lines.moments + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)
            curvature = triple_dot(work, first, second, moment)
            result[entry] = share * (share * result[1 + j] * result[1 + k] - result[entry] - curvature)
            entry += 1


@inlined
def integrate(work: Work, sweeps: Sweeps, at_mode: Lanes, grid: Floats, triangle: int) -> Lanes:
    """The value, and the information if `result` has room for it from `triangle`. `grid` has each node's t, and then
    its log weight. Derivatives are left as sums over the nodes; returns the share that makes them means."""
    vectors, q, information = work.vectors, work.q, triangle < len(work.result)
    level, masses, wanted = at_mode, spread(0.0), LOCAL_SLOPES | CURVES if information else LOCAL_SLOPES
    # Masses are measured from the mode's. Should the heaviest be far from that, a second round measures from it.
    for attempt in range(2):
        _reset(work, information)
        masses, heaviest = spread(0.0), spread(-math.inf)
        for node in range(len(grid)):
            central = True
            for a in range(q):
                central &= grid[node, a] == 0.0
                vectors[EFFECT, a] = vectors[MODE, a]
                for b in range(a, q):
                    vectors[EFFECT, a] += work.matrices[ROOT, a, b] * grid[node, b]
            terms = work.lines.at_mode if central else work.lines.at_node
            logged = (at_mode if central else log_posterior(work, sweeps, terms, wanted)) + grid[node, q]
            heaviest = where(logged > heaviest, logged, heaviest)
            # A far node's derivatives can be as large as the inverse of the least value that the exponential gives.
            mass = where(logged - level < -700.0, 0.0, exp_of_lanes(logged - level))
            masses += mass
            _add_node(work, terms, mass, grid, node)
            if information:
                _add_second_moments(work, terms, mass, triangle)
        if attempt or every(abs(heaviest - level) < 100.0):
            break
        level = heaviest + 0.0 * at_mode
    volume = masses
    for a in range(q):
        volume *= work.matrices[ROOT, a, a]
    work.result[0] = level + math.log(volume)
    if information:
        _louis(work, 1.0 / masses, triangle)
    return 1.0 / masses


@inlined
def _through_root(work: Work, share: Lanes) -> None:
    """BY_CURVATURE from the derivative by T, and BY_PRECISION, the derivative by each row's −w·f″."""
    rows, matrices, q, z = work.rows, work.matrices, work.q, work.lines.z
    multiply(work, ROOT_T, BY_ROOT, LEFT)
    for a in range(q):
        # The one is from log|T|.
        matrices[LEFT, a, a] = -0.5 * (share * matrices[LEFT, a, a] + 1.0)
        for b in range(a):
            matrices[LEFT, a, b] = matrices[LEFT, b, a] = -0.5 * share * matrices[LEFT, b, a]
    multiply(work, ROOT, LEFT, SPARE)
    multiply(work, SPARE, ROOT_T, BY_CURVATURE)
    multiply(work, FACTOR, BY_CURVATURE, LEFT)
    multiply(work, LEFT, FACTOR_T, SPARE)
    clear(work, BY_PRECISION, BY_PRECISION + 1)
    for a in range(q):
        for b in range(a + 1):
            entry = matrices[SPARE, a, b] * (1.0 if a == b else 2.0)
            for i in range(work.depth):
                rows[BY_PRECISION, i] += entry * rows[z + a, i] * rows[z + b, i]


@inlined
def _through_mode(work: Work, share: Lanes) -> None:
    """The derivatives by Λ, and MOVED, through which the rows' inputs move the mode. Its score is zero, so one solve
    with H tells how."""
    vectors, q = work.vectors, work.q
    for a in range(q):
        vectors[SCORE, a] = -triple_dot(work, work.lines.at_mode + 3, BY_PRECISION, work.lines.z + a)
    apply(work, FACTOR_T, SCORE, RIGHT)
    for a in range(q):
        vectors[RIGHT, a] += share * vectors[BY_MODE, a]
    solve(work)
    apply(work, FACTOR, SOLVED, SHIFT)
    move_rows(work, SHIFT)
    apply(work, GRAM, SHIFT, STEP)
    multiply(work, GRAM_FACTOR, BY_CURVATURE, SPARE)
    for a in range(q):
        for b in range(q):
            entry = 1 + work.p + a * q + b
            moving = (vectors[SCORE, a] - vectors[STEP, a]) * vectors[MODE, b]
            moving += vectors[MODE_SCORE, a] * vectors[SOLVED, b]
            work.result[entry] = share * work.result[entry] + 2.0 * work.matrices[SPARE, a, b] + moving


@inlined
def differentiate(work: Work, share: Lanes, categories: int) -> None:
    """The derivatives in `result`, with all that flows through the mode and through T."""
    rows, lines = work.rows, work.lines
    _through_root(work, share)
    _through_mode(work, share)
    for line in range(1 + work.local):
        adjoint, of_slope = lines.adjoints + line, lines.at_mode + 2 + 3 * line
        for i in range(work.depth):
            moving = rows[of_slope, i] * rows[MOVED, i] - rows[of_slope + 1, i] * rows[BY_PRECISION, i]
            rows[adjoint, i] = share * rows[adjoint, i] + moving
    for j in range(work.p):
        work.result[1 + j] = dot(work, lines.adjoints, lines.x + j)
    entry = 1 + len(work.scores)
    for line in range(lines.adjoints + 1, lines.moments):
        for category in range(max(categories, 1)):
            sums = spread(0.0)
            for i in range(work.depth):
                sums += where(rows[CATEGORY, i] == float(category), rows[line, i], 0.0)
            work.result[entry] = joined(work, sums)
            entry += 1
