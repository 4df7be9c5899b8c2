"""Nested quadrature on given nodes: the value going up the tree, and its derivatives coming back down.

A group's nodes are v = N·[1, z] for the grid's z. Its frame N is (Q, 1 + Q, groups); the rows of its ancestors are
those of its parent's frame, so an inner group's nodes shift with the outer node. Node arrays are (groups, K).
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.quadrature.grid import LevelGrid
from nestmix.engines.quadrature.integrand import Integrand
from nestmix.engines.quadrature.kernels import average_slopes, node_terms
from nestmix.engines.quadrature.mode import Adjoint
from nestmix.kernels.stacks import premultiply, product, transposed
from nestmix.kernels.strips import in_strips
from nestmix.model.families.buffer import BLOCK

# Beyond this many values, the rows' slopes are worked out again instead of being stored.
_STORED = 2**24


def path_frames(integrand: Integrand, level_frames: Sequence[Floats]) -> list[Floats]:
    """Return each level's whole frame N (Q, 1 + Q, groups), which places its nodes at v = N·[1, z] for the grid's z.

    Q counts the effects of a level and its ancestors. `level_frames` has the rows (q, 1 + Q, groups) of each level's
    own effects, and the rows above them are the parent's.
    """
    frames = [level_frames[0]]
    for level, rows in enumerate(level_frames[1:]):
        parent = integrand.tree.to_children(frames[-1], level)
        frames.append(np.concatenate([np.pad(parent, ((0, 0), (0, len(rows)), (0, 0))), rows]))
    return frames


class Quadrature:
    """`value` is the log likelihood of each top-level group, and `shares` each level's posterior over its nodes."""

    def __init__(
        self, integrand: Integrand, grids: Sequence[LevelGrid], level_frames: Sequence[Floats], curves: bool = False
    ) -> None:
        """Integrate out the nested effects on the given nodes, from the innermost level out and on the log scale.

            L = Σ over nodes v of weight(v)·|N|·φ(v)·Π (L of child)^w

        A level's nodes are v = N·[1, z], for the z of its grid and N (q, 1 + Q, groups) from `level_frames`. This sets
        `value`, log L by top-level group, and each level's posterior probabilities of its nodes: `given_parent`
        (groups, parent's nodes, nodes), and `shares` (groups, K) jointly with the ancestors' nodes. With `curves`, the
        rows' f″ is kept too.
        """
        self.integrand = integrand
        self.grids = grids
        self.level_frames = level_frames
        self._curves = curves
        self.frames = path_frames(integrand, level_frames)
        self.leaves = integrand.tree.group_of_rows(-1).view(np.uint64)
        nodes = grids[-1].path.shape[1]
        self._stored = list(self._tiles()) if nodes * len(self.leaves) <= _STORED else None
        inner = np.concatenate([sums[0] for _, sums, _ in self.tiles()], axis=1)
        self.given_parent: list[Floats] = []
        for level, (grid, rows) in reversed(list(enumerate(zip(grids, level_frames, strict=True)))):
            groups = rows.shape[2]
            size = len(rows)
            effects = at_nodes(rows, grid.path)
            logs = (inner - np.einsum("agk,agk->gk", effects, effects) / 2).reshape(groups, -1, grid.count)
            logs += grid.log_weights
            peak = _peak(logs)
            shares = np.exp(logs - peak[:, :, None], out=logs)
            total = shares @ np.ones(grid.count)
            shares /= total[:, :, None]
            self.given_parent.insert(0, shares)
            stretch = np.log(np.einsum("aag->ag", rows[:, rows.shape[1] - size :])).sum(axis=0)
            inner = peak + np.log(total) + stretch[:, None]
            inner = integrand.to_parent(inner.T, level).T if level else inner
        self.value = inner[:, 0]
        self.shares = [self.given_parent[0][:, 0]]
        for level, shares in enumerate(self.given_parent[1:]):
            self.shares.append((self.from_parent(self.shares[-1], level)[:, :, None] * shares).reshape(len(shares), -1))

    def from_parent(self, values: Floats, level: int) -> Floats:
        """Repeat each row of `values` (groups of this level, K) for the group's children:
        (groups of the next level, K).
        """
        return np.repeat(values, np.diff(self.integrand.tree.children[level]), axis=0)

    def tiles(self) -> Iterable[tuple[slice, Floats, Floats]]:
        """Return the rows' density at the quadrature nodes, for a run of K nodes at a time; from storage if it was
        small enough to keep.

        Each tile has its slice of the nodes; Σ w·log f and Σ w·f′·z (1 + Q, innermost groups, K); and each row's f′ and
        derivatives by the local data (terms, rows·K). With `curves`, each row's f″ comes last.
        """
        return self._stored or self._tiles()

    def _tiles(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Evaluate the rows' density at the quadrature nodes, and yield it for a run of K nodes at a time.

        Each tile has its slice of the nodes; Σ w·log f and Σ w·f′·z (1 + Q, innermost groups, K); and each row's f′ and
        derivatives by the local data (terms, rows·K). With `curves`, each row's f″ comes last.
        """
        integrand = self.integrand
        path = self.grids[-1].path
        curves = self._curves
        frame = premultiply(integrand.factor, self.frames[-1])
        rows = len(self.leaves)
        width = min(BLOCK, max(_STORED // rows, 1))
        for start in range(0, path.shape[1], width):
            nodes = at_nodes(frame, path[:, start : start + width])
            sums = np.zeros((1 + len(nodes), *nodes.shape[1:]))
            slopes = np.empty((1 + integrand.family.local + int(curves), rows * nodes.shape[2]))
            inputs = (integrand.base, integrand.rows.z, *integrand.data, integrand.row_weights, self.leaves)
            integrand.over_rows(node_terms, nodes.shape[2], *inputs, nodes, sums, slopes, int(curves))
            yield slice(start, start + width), sums, slopes

    def differentiate(self, shares: Sequence[Floats]) -> tuple[Adjoint, list[Floats]]:
        """Differentiate the log likelihood: ∂ log L = Σ over nodes v of share(v)·∂ log(integrand at v).

        `shares` has each level's posterior probabilities (groups, K). Returns the derivatives by the rows' η, the
        family's local data and Λ, with the nodes held fixed; and those by each level's frame N (Q, 1 + Q, groups),
        which places the nodes at v = N·[1, z].
        """
        integrand = self.integrand
        leaf = self.frames[-1]
        by_rows = np.zeros((1 + integrand.family.local, len(self.leaves)))
        by_nodes = np.zeros_like(leaf)
        for span, sums, slopes in self.tiles():
            tile_shares = np.ascontiguousarray(shares[-1][:, span])
            self._average(slopes, tile_shares, by_rows)
            path = self.grids[-1].path[:, span]
            by_leaf = (sums[1:] * tile_shares).reshape(-1, tile_shares.shape[1]) @ path.T
            by_nodes += by_leaf.reshape(len(leaf), len(tile_shares), len(path)).transpose(0, 2, 1)
        by_rows *= integrand.row_weights
        adjoint = Adjoint(by_rows[0], by_rows[1:], product(by_nodes, transposed(leaf)))
        by_frames = [premultiply(integrand.factor.T, by_nodes)]
        for level, rows in reversed(list(enumerate(self.level_frames))):
            by_frame = by_frames[0]
            above = len(by_frames[0]) - len(rows)
            by_frame[above:] -= product(rows, self.grids[level].moments(shares[level]))
            diagonal = np.arange(len(rows))
            by_frame[above + diagonal, 1 + above + diagonal] += 1 / rows[diagonal, 1 + above + diagonal]
            if level:
                by_frames.insert(0, integrand.to_parent(by_frame[:above, : 1 + above], level))
        return adjoint, by_frames

    def _average(self, slopes: Floats, shares: Floats, out: Floats) -> None:
        """Add to `out` (terms, rows) the means of `slopes` (terms, rows·K) over the nodes, under the posterior `shares`
        (groups, K).
        """

        def strip(first: int, stop: int) -> None:
            """Add to `out` the posterior means of `slopes` over the nodes, for the rows of the innermost groups `first`
            to `stop`.
            """
            average_slopes(slopes, self.leaves, shares, out, *self.integrand.starts[[first, stop]].tolist())

        in_strips(strip, self.integrand.starts, shares.shape[1])


def at_nodes(frame: Floats, path: Floats) -> Floats:
    """Return the effects v = N·[1, z] (q, groups, K) at all K nodes, from the frames N (q, 1 + Q, groups) and `path` =
    [1, z] (1 + Q, K).
    """
    by_effect = frame.transpose(0, 2, 1).reshape(-1, len(path))
    return (by_effect @ np.ascontiguousarray(path)).reshape(len(frame), frame.shape[2], path.shape[1])


def _peak(logs: Floats) -> Floats:
    """Return the maximum of `logs` (groups, parent's nodes, nodes) over its last axis. NumPy is slow to reduce a short
    one.
    """
    if logs.shape[2] > 32:
        highest: Floats = logs.max(axis=2)
        return highest
    highest = logs[:, :, 0].copy()
    for node in range(1, logs.shape[2]):
        np.maximum(highest, logs[:, :, node], out=highest)
    return highest
