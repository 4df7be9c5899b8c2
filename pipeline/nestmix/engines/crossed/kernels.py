"""The loops of the iterative solver. `bounds` is as in `Blocks`; the first `skipped` sparse columns are fixed ones."""

import numpy as np

from nestmix.arrays import Array, Floats, Ints, Positions
from nestmix.kernels.loader import kernel


@kernel
def add_sparse_product(rows: Array, columns: Array, values: Floats, sign: float, vectors: Floats, out: Floats) -> None:
    """Add sign·A·vectors to `out` (rows of A, m), where the sparse matrix A has `values` at (`rows`, `columns`)."""
    if out.shape[1] == 1:
        for entry in range(len(values)):
            out[rows[entry], 0] += sign * values[entry] * vectors[columns[entry], 0]
        return
    for entry in range(len(values)):
        row = rows[entry]
        column = columns[entry]
        value = sign * values[entry]
        for m in range(out.shape[1]):
            out[row, m] += value * vectors[column, m]


@kernel
def number_linking(index: Array, starts: Positions, skipped: int, bounds: Array, numbers: Array, counts: Ints) -> None:
    """Number from 1 the nested groups that contain several crossed levels, and so link those levels.

    Group g has the cells starts[g] to starts[g + 1], and `index` (cells,) has their sparse columns, rising; the first
    `skipped` columns are fixed ones. bounds[effect, 1] is the number of effects of that effect's level. `numbers`
    (cells,) gets the group's number at its crossed cells. `counts` gains the number of those groups, and of those
    cells.
    """
    for group in range(len(starts) - 1):
        first, stop = np.int64(starts[group]), np.int64(starts[group + 1])
        while first < stop and np.int64(index[first]) < skipped:
            first += 1
        if first < stop and stop - first > np.int64(bounds[np.int64(index[first]) - skipped, 1]):
            counts[0] += 1
            counts[1] += stop - first
            for cell in range(first, stop):
                numbers[cell] = counts[0]


@kernel
def add_diagonal_blocks(values: Floats, index: Array, numbers: Array, skipped: int, bounds: Array, out: Floats) -> None:
    """Add the diagonal blocks of F′F, one for each crossed level, to `out` (2, Q, width).

    F couples nested with crossed effects: it has `values` (nested effects of a group, cells), in the columns `index` −
    `skipped`. Cells with nonzero `numbers`, whose group has several crossed levels, go to out[1], and the rest to
    out[0]. `bounds` (Q, 2) has the first effect and the size of each effect's block.
    """
    for r in range(len(values)):
        for cell in range(len(index)):
            row = np.int64(index[cell]) - skipped
            if row >= 0:
                first = cell - row + np.int64(bounds[row, 0])
                linking = 1 if numbers[cell] else 0
                for place in range(np.int64(bounds[row, 1])):
                    out[linking, row, place] += values[r, cell] * values[r, first + place]


@kernel
def list_linking(
    values: Floats, index: Array, visits: Array, numbers: Array, skipped: int, rows: Array, columns: Array, out: Floats
) -> None:
    """Write out as sparse triplets (`rows`, `columns`, `out`) the entries of F in the groups that link several crossed
    levels.

    F couples nested with crossed effects: it has `values` (nested effects of a group, cells), in the columns `index` −
    `skipped`. `numbers` has each cell's group, from 1, or 0 to leave it out. visits[:, 0] orders the cells by column,
    so that a product reads the large side in order.
    """
    entry = 0
    size = len(values)
    for visit in range(len(visits)):
        cell = visits[visit, 0]
        if numbers[cell]:
            for r in range(size):
                rows[entry] = (np.int64(numbers[cell]) - 1) * size + r
                columns[entry] = np.int64(index[cell]) - skipped
                out[entry] = values[r, cell]
                entry += 1


@kernel
def subtract_with_fixed(values: Floats, index: Array, starts: Positions, out: Floats) -> None:
    """Subtract from `out` (sparse columns, fixed ones) the columns of F′F that belong to coded fixed factors, which
    come first.

    F couples nested effects with the sparse columns. Group g has the cells starts[g] to starts[g + 1], with `values`
    (its effects, cells) in the rising columns `index`.
    """
    for group in range(len(starts) - 1):
        first, last = starts[group], starts[group]
        while last < starts[group + 1] and np.int64(index[last]) < out.shape[1]:
            last += np.uint64(1)
        for r in range(len(values)):
            for cell in range(first, starts[group + 1]):
                row = index[cell]
                value = values[r, cell]
                for fixed_cell in range(first, last):
                    out[row, index[fixed_cell]] -= value * values[r, fixed_cell]


@kernel
def descend(
    lengths: Floats, direction: Floats, product: Floats, solution: Floats, residual: Floats, out: Floats
) -> None:
    """Take one step of conjugate gradients in every column: solution += α·direction, and residual −= α·A·direction.

    `lengths` (m,) has each column's α, and `product` is A·direction. All matrices are (size, m). `out` (m,) gains the
    new residuals' sums of squares.
    """
    for row in range(len(residual)):
        for m in range(len(lengths)):
            solution[row, m] += lengths[m] * direction[row, m]
            residual[row, m] -= lengths[m] * product[row, m]
            out[m] += residual[row, m] * residual[row, m]


@kernel
def turn(shares: Floats, residual: Floats, direction: Floats) -> None:
    """Set the next search direction of conjugate gradients: direction = residual + β·direction, (size, m), with β =
    `shares` (m,).
    """
    for row in range(len(residual)):
        for m in range(len(shares)):
            direction[row, m] = residual[row, m] + shares[m] * direction[row, m]


@kernel
def colour_apart(
    order: Ints,
    starts: Ints,
    neighbours: Ints,
    strengths: Floats,
    work: Ints,
    reach: Floats,
    colours: Ints,
    tally: Floats,
) -> None:
    """Colour a weighted graph greedily, so that strongly linked nodes differ, and write the result to `colours`
    (nodes,).

    Each node in `order` takes the colour that is weakest around it, and of those the least used. Node i has the edges
    starts[i] to starts[i + 1] of `neighbours` and `strengths`. A breadth-first search meets as many nodes as `reach`
    has room for, and multiplies the strengths on its way.

    `work` has a mark for each node and then the search's queue. `tally` (2, colours) has each colour's squared strength
    around the node, and its uses so far. `colours` starts at −1.
    """
    nodes = len(colours)
    room = len(reach)
    for node in order:
        for colour in range(tally.shape[1]):
            tally[0, colour] = 0.0
        work[node] = node + 1
        work[nodes] = node
        reach[0] = 1.0
        done = 0
        met = 1
        while done < met < room:
            here = work[nodes + done]
            for edge in range(starts[here], min(starts[here + 1], starts[here] + room // 4)):
                there = neighbours[edge]
                if work[there] != node + 1 and met < room:
                    work[there] = node + 1
                    work[nodes + met] = there
                    reach[met] = reach[done] * strengths[edge]
                    if colours[there] >= 0:
                        tally[0, colours[there]] += reach[met] * reach[met]
                    met += 1
            done += 1
        best = 0
        for colour in range(1, tally.shape[1]):
            if tally[0, colour] < tally[0, best] or (
                tally[0, colour] == tally[0, best] and tally[1, colour] < tally[1, best]
            ):
                best = colour
        colours[node] = best
        tally[1, best] += 1.0


@kernel
def join_groups(index: Array, starts: Positions, skipped: int, leaders: Ints) -> None:
    """Join the crossed effects that share a nested group into connected components, by union-find in `leaders` (Q,).

    Group g has the effects index[starts[g]:starts[g + 1]] − `skipped`; negative ones are fixed columns. Afterwards,
    following `leaders` from an effect ends at the first effect of its component.
    """
    for group in range(len(starts) - 1):
        joined = -1
        for cell in range(starts[group], starts[group + 1]):
            effect = int(np.int64(index[cell])) - skipped
            if effect >= 0:
                while leaders[effect] != effect:
                    leaders[effect] = leaders[leaders[effect]]
                    effect = leaders[effect]
                if joined >= 0:
                    leaders[max(effect, joined)] = min(effect, joined)
                joined = effect if joined < 0 else min(effect, joined)
