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
    """Zero a bundle's sums over the quadrature nodes: `result`, and the derivatives by the rows' inputs, the mode and
    the root T.

    With `information`, the rows' second moments are zeroed too.
    """
    clear(work, work.lines.adjoints, work.lines.stop if information else work.lines.moments)
    for entry in range(len(work.result)):
        work.result[entry] = spread(0.0)
    for a in range(work.q):
        work.vectors[BY_MODE, a] = spread(0.0)
        for b in range(work.q):
            work.matrices[BY_ROOT, a, b] = spread(0.0)


@inlined
def _add_node(work: Work, terms: int, mass: Lanes, grid: Floats, node: int) -> None:
    """Add one quadrature node's posterior `mass` times the log posterior's derivatives there to a bundle's sums.

    The node is v = mode + T·t, in EFFECT, with t = grid[node]. The rows' derivatives of w·log f there are in the lines
    from `terms`. The sums are by the rows' η and local inputs (`adjoints`), by Λ (`result`), by the mode (BY_MODE) and
    by T (BY_ROOT). `scores` gets this node's scores of Λ.
    """
    vectors = work.vectors
    p = work.p
    q = work.q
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
    """Add one quadrature node's posterior `mass` times the second moments that Louis's information needs to a bundle's
    sums.

    `result` gains the scores of β, and from `triangle` on the products of the scores of β and Λ, as a packed lower
    triangle. The lines `moments` gain each row's w·f″·[1, v][1, v]′, for the node v in EFFECT. The rows' derivatives of
    w·log f there are in the lines from `terms`.
    """
    scores = work.scores
    result = work.result
    effects = work.vectors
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
    """Return the two factors of ∂η by a parameter: the line of `work.rows` with its covariate, and an index into [1,
    v].

    The first p parameters are coefficients, with ∂η = x·1. Entry (a, b) of Λ follows, with ∂η = z[a]·v[b].
    """
    if parameter < work.p:
        return work.lines.x + parameter, 0
    return work.lines.z + (parameter - work.p) // work.q, 1 + (parameter - work.p) % work.q


@inlined
def _louis(work: Work, share: Lanes, triangle: int) -> None:
    """Finish each group's information over β and Λ by Louis's identity, E[−∂² log f] − Var[∂ log f], over the
    posterior.

    It replaces the sums of the scores' products, a packed lower triangle in `result` from `triangle` on. The sums of
    the scores are in `result` too, and those of w·f″·[1, v][1, v]′ in the lines `moments`. Multiplying by `share` turns
    these sums over the nodes into means.
    """
    result = work.result
    entry = triangle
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
    """Set work.result[0] to each group's log likelihood by adaptive Gauss-Hermite quadrature, a group to a SIMD lane.

        L = |T| · Σ over nodes t of weight(t)·exp(log posterior at v = mode + T·t),   with TT′ = H⁻¹

    H is the negative Hessian at the mode, and `at_mode` the log posterior there. `grid` (nodes, q + 1) has each t and
    its log weight. `work` holds the rows and the sums, and `sweeps` the addresses of the family's compiled density.

    Derivatives are left as unnormalized sums over the nodes. Returns 1 / (the nodes' total mass), which turns them into
    posterior means. If `work.result` is longer than `triangle`, Louis's information is packed from that index on.
    """
    vectors = work.vectors
    q = work.q
    information = triangle < len(work.result)
    reference = at_mode
    masses = spread(0.0)
    wanted = LOCAL_SLOPES | CURVES if information else LOCAL_SLOPES
    # Masses are measured from the mode's. Should the heaviest be far from that, a second round measures from it.
    for attempt in range(2):
        _reset(work, information)
        masses = spread(0.0)
        heaviest = spread(-math.inf)
        for node in range(len(grid)):
            central = True
            for a in range(q):
                central &= grid[node, a] == 0.0
                vectors[EFFECT, a] = vectors[MODE, a]
                for b in range(a, q):
                    vectors[EFFECT, a] += work.matrices[ROOT, a, b] * grid[node, b]
            terms = work.lines.at_mode if central else work.lines.at_node
            log_mass = (at_mode if central else log_posterior(work, sweeps, terms, wanted)) + grid[node, q]
            heaviest = where(log_mass > heaviest, log_mass, heaviest)
            # A far node's derivatives can be as large as the inverse of the least value that the exponential gives.
            mass = where(log_mass - reference < -700.0, 0.0, exp_of_lanes(log_mass - reference))
            masses += mass
            _add_node(work, terms, mass, grid, node)
            if information:
                _add_second_moments(work, terms, mass, triangle)
        if attempt or every(abs(heaviest - reference) < 100.0):
            break
        reference = heaviest + 0.0 * at_mode
    volume = masses
    for a in range(q):
        volume *= work.matrices[ROOT, a, a]
    work.result[0] = reference + math.log(volume)
    if information:
        _louis(work, 1.0 / masses, triangle)
    return 1.0 / masses


@inlined
def _through_root(work: Work, share: Lanes) -> None:
    """Carry each group's derivative of log L by the root T, which scales its nodes, back to its curvature H = (TT′)⁻¹
    and its rows.

    BY_ROOT times `share` is the derivative by T (q, q), to which log|T| adds. BY_CURVATURE gets that by H = I +
    Λ′(Σ d·zz′)Λ, and the line BY_PRECISION that by each row's d = −w·f″.
    """
    rows = work.rows
    matrices = work.matrices
    q = work.q
    z = work.lines.z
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
    """Finish each group's derivatives of log L by Λ in `result`, with what comes through its mode and its curvature H.

    The mode's score is zero, so one solve gives the multiplier m = H⁻¹·(the derivative by the mode), where that
    derivative includes the change of H by f‴. The line MOVED gets z′Λm, for the derivatives by the rows' inputs.
    `share` turns the sums over the nodes into posterior means.
    """
    vectors = work.vectors
    q = work.q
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
    """Finish each group's derivatives of log L in `result`: by β, by Λ, and by the family's local inputs for each of
    its `categories`.

    They are the posterior means over fixed nodes, which are the sums that `integrate` left times `share`, plus what
    comes from the nodes' moving with the mode and with the root T of the inverse curvature.
    """
    rows = work.rows
    lines = work.lines
    _through_root(work, share)
    _through_mode(work, share)
    for line in range(1 + work.local):
        adjoint = lines.adjoints + line
        of_slope = lines.at_mode + 2 + 3 * line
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
