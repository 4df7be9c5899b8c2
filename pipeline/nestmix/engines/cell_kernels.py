"""Loops over cells. Values are (r, cells), and the sparse columns are the last of a matrix, from `first` on.

In products with a large matrix the cells are visited by the row that they touch, which then stays in the cache.
`visits` (cells, 2) has each visited cell, and the first cell of its group. Positions are unsigned, which spares Numba
its check for negative ones.
"""

import numpy as np

from nestmix.arrays import Array, Floats, Positions
from nestmix.kernels.loader import kernel


@kernel
def add_products(left: Floats, right: Floats, index: Array, visits: Array, first: int, lower: Floats) -> None:
    """Add Σ left′·right over the groups to the triangle `lower`, from its row and column `first` on.

    A cell is a pair of a group and a sparse column. `left` and `right` are (r, cells), and `index` has each cell's
    column. `visits` (cells, 2) has each cell, in the order of the columns, and the first cell of its group.
    """
    offset = np.uint64(first)
    for visit in range(len(visits)):
        cell, start = np.uint64(visits[visit, 0]), np.uint64(visits[visit, 1])
        row = offset + index[cell]
        for r in range(len(left)):
            value = left[r, cell]
            for partner in range(start, cell + np.uint64(1)):
                lower[row, offset + index[partner]] += value * right[r, partner]


@kernel
def multiply_at_cells(values: Floats, index: Array, visits: Array, first: int, symmetric: Floats, out: Floats) -> None:
    """Add each group's values·A to `out`, at the sparse columns that the group has. Both are (r, cells).

    A is `symmetric` from its row and column `first` on, and only its lower triangle is read. `index` has each cell's
    column. `visits` (cells, 2) has each cell, in the order of the columns, and the first cell of its group.
    """
    offset = np.uint64(first)
    for visit in range(len(visits)):
        cell, start = np.uint64(visits[visit, 0]), np.uint64(visits[visit, 1])
        row = offset + index[cell]
        for r in range(len(values)):
            value = values[r, cell]
            total = symmetric[row, row] * value
            for partner in range(start, cell):
                entry = symmetric[row, offset + index[partner]]
                total += entry * values[r, partner]
                out[r, partner] += entry * value
            out[r, cell] += total


@kernel
def add_with_dense(values: Floats, dense: Floats, index: Array, starts: Positions, out: Floats) -> None:
    """Add Σ values′·dense over the groups to `out` (sparse columns, d), for (r, cells) and (r, groups, d).

    Group g has the cells from starts[g] to starts[g + 1], and `index` has each cell's sparse column.
    """
    for r in range(len(values)):
        for group in range(len(starts) - 1):
            for cell in range(starts[group], starts[group + 1]):
                for column in range(out.shape[1]):
                    out[index[cell], column] += values[r, cell] * dense[r, group, column]


@kernel
def multiply_across(
    values: Floats, dense: Floats, index: Array, starts: Positions, matrix: Floats, to_cells: Floats, to_dense: Floats
) -> None:
    """Multiply each group's rows by the block `matrix` (sparse, d) that joins the sparse and the dense columns.

    `to_dense` (r, groups, d) gains values·matrix, and `to_cells` (r, cells) gains dense·matrix′. `values` and `dense`
    are shaped like those. Group g has the cells from starts[g] to starts[g + 1], at the sparse columns `index`.
    """
    for r in range(len(values)):
        for group in range(len(starts) - 1):
            for cell in range(starts[group], starts[group + 1]):
                total = 0.0
                for column in range(matrix.shape[1]):
                    entry = matrix[index[cell], column]
                    total += entry * dense[r, group, column]
                    to_dense[r, group, column] += entry * values[r, cell]
                to_cells[r, cell] += total


@kernel
def apply_stack(stack: Floats, values: Floats, starts: Positions, out: Floats) -> None:
    """Add to `out` (i, cells) each group's matrix of `stack` (i, r, groups) times its `values` (r, cells).

    Group g has the cells from starts[g] to starts[g + 1].
    """
    for group in range(len(starts) - 1):
        for i in range(len(out)):
            for r in range(len(values)):
                entry = stack[i, r, group]
                for cell in range(starts[group], starts[group + 1]):
                    out[i, cell] += entry * values[r, cell]


@kernel
def sum_products(left: Floats, right: Floats, starts: Positions, out: Floats) -> None:
    """Write each group's left·right′ to `out` (i, j, groups), for arrays (i, cells) and (j, cells).

    Group g has the cells from starts[g] to starts[g + 1].
    """
    for group in range(len(starts) - 1):
        for i in range(len(left)):
            for j in range(len(right)):
                total = 0.0
                for cell in range(starts[group], starts[group + 1]):
                    total += left[i, cell] * right[j, cell]
                out[i, j, group] = total


@kernel
def sum_into_cells(cells: Array, covariates: Floats, by_row: Floats, out: Floats) -> None:
    """Add the products of `by_row` (r, rows) with the sparse columns to `out` (r, cells).

    For each term, a row lies in one of the `cells` (terms, rows), where it has the value `covariates` (terms, rows).
    """
    for r in range(len(out)):
        for term in range(len(cells)):
            for i in range(cells.shape[1]):
                out[r, cells[term, i]] += covariates[term, i] * by_row[r, i]
