"""Mean-variance adaptation: nodes at which the quadrature itself finds posterior mean 0 and covariance I for z."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.quadrature.grid import Rule
from nestmix.engines.quadrature.mode import Adjoint
from nestmix.engines.quadrature.nodes import Quadrature
from nestmix.kernels.stacks import inverse_root, product, transposed, upper_half

_MEMORY = 6


def adapt(quadrature: Quadrature, rule: Rule) -> tuple[Quadrature, bool]:
    """Return the quadrature with its nodes centred and scaled by the posterior mean and covariance, and whether they
    converged.

    The moments come from the quadrature itself, so this is a fixed-point iteration, of at most `rule.iterations` steps.
    """
    mixer = _Mixer(quadrature)
    enough = _attainable(quadrature, rule)
    for _ in range(rule.iterations):
        target, distance = _matching_frames(quadrature)
        if not distance > enough:
            return quadrature, bool(np.isfinite(distance))
        level_frames = mixer.next(list(quadrature.level_frames), target, accelerate=distance < 0.05)
        quadrature = Quadrature(quadrature.integrand, quadrature.grids, level_frames)
    return quadrature, False


def _attainable(quadrature: Quadrature, rule: Rule) -> float:
    """Return the tolerance of mean-variance adaptation: a thousandth of the rule's, or the rounding of the log
    likelihoods if larger.

    The nodes' posterior probabilities come from differences of log likelihoods, so they are no more exact than those.
    """
    return max(1e-3 * rule.tolerance, 1e-14 * (1 + float(np.abs(quadrature.value).max(initial=0.0))))


def _matching_frames(quadrature: Quadrature) -> tuple[list[Floats], float]:
    """Return the frames that put each level's nodes at the posterior mean and covariance that the quadrature now finds.

    A level's frame (q, 1 + Q, groups) maps [1, z], for a node z of the standard grid, to its effects. The new one
    regresses a level's z on its ancestors', and scales by a triangular root of the covariance that is left. The second
    result is the largest distance of z's posterior moments from 0 and I, which is zero at convergence.
    """
    level_frames = []
    distance = 0.0
    parent = np.ones((1, 1, quadrature.integrand.tree.count(0)))
    for level, rows in enumerate(quadrature.level_frames):
        moments = quadrature.grids[level].moments(quadrature.shares[level])
        known = len(parent)
        distance = np.max([distance, np.abs(moments - np.eye(len(moments))[:, :, None]).max()])
        # A posterior on a single node has no spread; this keeps the next nodes apart, and is nothing at the solution.
        if distance > 0.5:
            moments[1:, 1:] += 1e-2 * (np.eye(len(moments) - 1)[:, :, None] - moments[1:, 1:])
        before = inverse_root(moments[:known, :known])[0]
        half = product(moments[known:, :known], before)
        precision = inverse_root(moments[known:, known:] - product(half, transposed(half)))[0]
        change = np.zeros_like(moments)
        change[:known, :known] = parent
        change[known:, :known] = product(product(half, transposed(before)), parent)
        change[known:, known:] = inverse_root(product(precision, transposed(precision)))[0]
        level_frames.append(product(rows, change))
        if level + 1 < len(quadrature.level_frames):
            parent = quadrature.integrand.tree.to_children(change, level)
    return level_frames, float(distance)


def differentiate(quadrature: Quadrature, rule: Rule) -> tuple[Adjoint, list[Floats]]:
    """Differentiate the log likelihood under mean-variance adaptation, including how the nodes follow the posterior
    moments.

    By Lagrange's method this is the fixed-node derivative under posterior probabilities tilted by a quadratic in the
    grid's z, which is iterated until moving the nodes has no effect. Returns the derivatives by the rows' η, the
    family's local data and Λ; and what rounding leaves of those by each level's frame, which places its nodes.
    """
    tilts = [np.zeros_like(rows) for rows in quadrature.level_frames]
    shares = quadrature.shares
    mixer = _Mixer(quadrature)
    enough = _attainable(quadrature, rule)
    for _ in range(rule.iterations):
        adjoint, by_frames = quadrature.differentiate(shares)
        steps = []
        for tilt, frame, by_frame in zip(tilts, quadrature.frames, by_frames, strict=True):
            size = len(tilt)
            above = len(frame) - len(tilt)
            step = product(transposed(frame[above:, 1 + above :]), by_frame[above:])
            step[:, 1 + above :] *= upper_half(size)
            steps.append(step)
        if not max(np.abs(step).max(initial=0.0) for step in steps) > enough:
            break
        steps = _as_seen_from_above(quadrature, by_frames, steps)
        tilts = mixer.next(tilts, [tilt + step for tilt, step in zip(tilts, steps, strict=True)], accelerate=True)
        shares = _tilted(quadrature, tilts)
    return adjoint, by_frames


def _as_seen_from_above(quadrature: Quadrature, by_frames: list[Floats], steps: list[Floats]) -> list[Floats]:
    """Add to each level's `steps` the derivative that comes through its descendants, whose nodes move with its own.
    Returns them.

    A step (q, 1 + Q, groups) is the log likelihood's derivative by an affine change of the level's grid coordinates z.
    `by_frames` has the derivatives by each level's frame N (Q, 1 + Q, groups), where the nodes are v = N·[1, z].
    """
    carried: Floats | float = 0.0
    for level in range(len(steps) - 1, 0, -1):
        rows = quadrature.level_frames[level]
        by_frame = by_frames[level]
        size = len(steps[level - 1])
        above = len(by_frame) - len(rows)
        through = product(transposed(rows[:, 1 : 1 + above]), by_frame[above:, : 1 + above])
        carried = quadrature.integrand.to_parent(through + carried, level)
        of_parent = carried[above - size :].copy()
        of_parent[:, 1 + above - size :] *= upper_half(size)
        steps[level - 1] = steps[level - 1] + of_parent
        carried = carried[: above - size, : 1 + above - size]
    return steps


def _tilted(quadrature: Quadrature, tilts: list[Floats]) -> list[Floats]:
    """Return each level's posterior probabilities (groups, K) of its nodes, tilted by a quadratic in the grid's
    coordinates z.

    A level's tilt is z′·T·[1, z] for its own z on the left, with T (q, 1 + Q, groups) from `tilts`. A probability is
    multiplied by 1 + (the expected total tilt given the node and its ancestors' − the overall mean).
    """
    centred: list[Floats] = []
    below: Floats | float = 0.0
    for level, tilt in reversed(list(enumerate(tilts))):
        path = quadrature.grids[level].path
        given_parent = quadrature.given_parent[level]
        by_node = np.einsum("agk,ak->gk", tilt.transpose(0, 2, 1) @ path, path[len(path) - len(tilt) :]) + below
        by_node = by_node.reshape(given_parent.shape)
        expected = np.einsum("gpk,gpk->gp", by_node, given_parent)
        centred.insert(0, by_node - expected[:, :, None])
        below = quadrature.integrand.to_parent(expected.T, level).T if level else 0.0
    factors = [1 + centred[0][:, 0]]
    for level, by_node in enumerate(centred[1:]):
        factors.append((quadrature.from_parent(factors[-1], level)[:, :, None] + by_node).reshape(len(by_node), -1))
    return [shares * factor for shares, factor in zip(quadrature.shares, factors, strict=True)]


class _Mixer:
    """Anderson acceleration of a fixed-point iteration, separately for each top-level group.

    With a skewed posterior the plain iteration crawls, or swings back and forth without end.
    """

    def __init__(self, quadrature: Quadrature) -> None:
        """Start with no history of steps, and note at each level where the groups of each top-level group begin."""
        tree = quadrature.integrand.tree
        self._first = [np.searchsorted(starts, tree.starts[0]) for starts in tree.starts]
        self._history: list[tuple[list[Floats], list[Floats]]] = []

    def next(self, current: list[Floats], target: list[Floats], accelerate: bool) -> list[Floats]:
        """Return the next iterate of a fixed-point iteration that maps `current` to `target`, by Anderson acceleration.

        Both have an array (q, 1 + Q, groups) for each level. The result is the mix of the last few targets whose
        residuals cancel best. Without `accelerate`, it goes 0.7 of the way to the target, and the history is dropped.
        """
        residual = [new - old for new, old in zip(target, current, strict=True)]
        earlier = self._history
        self._history = [*self._history[1 - _MEMORY :], (target, residual)]
        if not accelerate:
            self._history = []
            return [old + 0.7 * step for old, step in zip(current, residual, strict=True)]
        if not earlier:
            return target
        mix = self._mixing_weights(residual, [old_residual for _, old_residual in earlier])
        mixed = []
        for level, (new, first) in enumerate(zip(target, self._first, strict=True)):
            shares = np.repeat(mix, np.diff(first), axis=1)
            mixed.append(
                new - sum(share * (new - then[level]) for share, (then, _) in zip(shares, earlier, strict=True))
            )
        return mixed

    def _mixing_weights(self, residual: list[Floats], earlier: list[list[Floats]]) -> Floats:
        """Return the γ (earlier steps, top-level groups) that minimize |r − Σ γₖ(r − rₖ)|² in each top-level group.

        r is the fixed-point iteration's `residual`, and rₖ are the `earlier` ones. Each has an array (q, 1 + Q, groups)
        for every level. The normal equations get a slight ridge.
        """
        changes = [
            np.array([now - then[level] for then in earlier] + [now]).reshape(len(earlier) + 1, -1, now.shape[2])
            for level, now in enumerate(residual)
        ]
        gram = sum(
            np.add.reduceat(product(change, transposed(change)), first[:-1], axis=2)
            for change, first in zip(changes, self._first, strict=True)
        )
        assert isinstance(gram, np.ndarray)
        normal = gram[:-1, :-1] + np.eye(len(earlier))[:, :, None] * (1e-10 * gram[:-1, :-1] + 1e-28)
        root = inverse_root(normal)[0]
        return np.nan_to_num(product(root, product(transposed(root), gram[:-1, -1:]))[:, 0])
