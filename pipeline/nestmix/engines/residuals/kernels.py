"""Loops over blocks of consecutive rows.

`blocks` (n, 3) has each block's first row, its size m, and where its m × m matrix starts in a flat array. Blocks with
one pattern of times share a matrix. A block's weight is that of its first row. Positions are unsigned, which spares
Numba its check for negative ones.
"""

import numpy as np

from nestmix.arrays import Array, Floats, Hashes, Ints, Positions
from nestmix.kernels.loader import kernel


@kernel
def sort_series(starts: Ints, times: Floats, order: Ints) -> None:
    """Sort the `times` of each series in place by Shell's method, and permute `order` in the same way.

    Series s has the rows from starts[s] to starts[s + 1].
    """
    for series in range(len(starts) - 1):
        first = starts[series]
        stop = starts[series + 1]
        gap = 1
        while 9 * gap < stop - first:
            gap = 3 * gap + 1
        while gap:
            for i in range(first + gap, stop):
                time = times[i]
                row = order[i]
                slot = i
                while slot - gap >= first and times[slot - gap] > time:
                    times[slot] = times[slot - gap]
                    order[slot] = order[slot - gap]
                    slot -= gap
                times[slot], order[slot] = time, row
            gap //= 3


@kernel
def hash_patterns(firsts: Ints, sizes: Ints, bits: Hashes, hashes: Hashes) -> None:
    """Mix the `bits` of each block's rows, which are its times or gaps, into its entry of `hashes`, in place.

    Block b has sizes[b] rows from firsts[b] on. Blocks with one pattern of times end with the same hash.
    """
    for block in range(len(firsts)):
        folded = hashes[block]
        for i in range(firsts[block], firsts[block] + sizes[block]):
            folded = (folded + np.uint64(0x9E3779B97F4A7C15)) * np.uint64(0xBF58476D1CE4E5B9)
            folded = ((folded ^ (folded >> np.uint64(29))) + bits[i]) * np.uint64(0x94D049BB133111EB)
            folded ^= folded >> np.uint64(32)
        hashes[block] = folded


@kernel
def multiply(blocks: Positions, matrices: Floats, values: Floats, out: Floats) -> None:
    """Add G·values to `out`, both (columns, rows), where G has an m × m matrix for each block of rows.

    `blocks` (n, 3) has each block's first row, its size m, and where its matrix starts in the flat `matrices`.
    """
    for block in range(len(blocks)):
        first, size, start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(size):
            for j in range(size):
                entry = matrices[start + i * size + j]
                if entry != 0.0:
                    for column in range(len(values)):
                        out[column, first + i] += entry * values[column, first + j]


@kernel
def solve(blocks: Positions, lower: Floats, values: Floats) -> None:
    """Replace `values` (rows,) by L⁻¹·values, by forward substitution with a lower triangle for each block of rows.

    `blocks` (n, 3) has each block's first row, its size m, and where its m × m triangle starts in the flat `lower`. A
    row with a zero diagonal belongs to an earlier block, and is already solved.
    """
    for block in range(len(blocks)):
        first, size, start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(size):
            if lower[start + i * size + i] != 0.0:
                left = values[first + i]
                for j in range(i):
                    left -= lower[start + i * size + j] * values[first + j]
                values[first + i] = left / lower[start + i * size + i]


@kernel
def add_pairs(blocks: Positions, weights: Floats, left: Floats, right: Floats, out: Floats) -> None:
    """Add each block's weight·left′·right (m, m) to its matrix in the flat `out`, for arrays (columns, rows).

    `blocks` (n, 3) has each block's first row, its size m, and where its matrix starts. Its weight is its first row's.
    """
    for block in range(len(blocks)):
        first, size, start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(size):
            for j in range(size):
                total = 0.0
                for column in range(len(left)):
                    total += left[column, first + i] * right[column, first + j]
                out[start + i * size + j] += weights[first] * total


@kernel
def add_sparse_pairs(
    blocks: Positions, weights: Floats, index: Array, values: Floats, middle: Floats, out: Floats
) -> None:
    """Add each block's weight·U·middle·U′ (m, m) to its matrix in the flat `out`, for the block's sparse rows U.

    U has `values` at the columns `index`, both (terms, rows). `blocks` (n, 3) has each block's first row, its size m,
    and where its matrix starts. Its weight is its first row's.
    """
    for block in range(len(blocks)):
        first, size, start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(size):
            for term in range(len(index)):
                row = index[term, first + i]
                factor = weights[first] * values[term, first + i]
                for partner in range(len(index)):
                    for j in range(size):
                        out[start + i * size + j] += (
                            factor * values[partner, first + j] * middle[row, index[partner, first + j]]
                        )


@kernel
def add_sparse_gram(
    blocks: Positions, weights: Floats, index: Array, values: Floats, matrices: Floats, corner: int, lower: Floats
) -> None:
    """Add Σ weight·U′GU over the blocks to the triangle `lower`, from its row and column `corner` on.

    The sparse rows U have `values` at the columns `index`, both (terms, rows). `blocks` (n, 3) has each block's first
    row, its size m, and where its m × m matrix G starts in the flat `matrices`. Its weight is its first row's.
    """
    shift = np.uint64(corner)
    for block in range(len(blocks)):
        first, size, start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(size):
            for term in range(len(index)):
                row = index[term, first + i]
                factor = weights[first] * values[term, first + i]
                for partner in range(term + 1):
                    for j in range(size):
                        column = index[partner, first + j]
                        if column <= row:
                            entry = matrices[start + i * size + j] * values[partner, first + j]
                            lower[shift + row, shift + column] += factor * entry


@kernel
def add_outer_products(blocks: Positions, weights: Floats, index: Array, values: Floats, out: Floats) -> None:
    """Add weight·u·v′ to `out` (entries, columns, columns), for each pair of rows u and v ≤ u of each block.

    The rows have `values` at the columns `index`, both (rows, terms). `blocks` (n, 3) has each block's first row, its
    size m, and where its m × m entries start, one for each pair. Its weight is its first row's.
    """
    for block in range(len(blocks)):
        first, size, start = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        for i in range(size):
            for term in range(index.shape[1]):
                row = index[first + i, term]
                factor = weights[first] * values[first + i, term]
                for j in range(i + np.uint64(1)):
                    for partner in range(index.shape[1]):
                        out[start + i * size + j, row, index[first + j, partner]] += factor * values[first + j, partner]


@kernel
def add_block_dots(blocks: Positions, groups: Ints, shared: Floats, by_block: Floats, out: Floats) -> None:
    """Add the inner products of each block's matrix with the k matrices of its pattern to its row of `out` (groups, k).

    `by_block` has the blocks' m × m matrices, flat and in turn. `blocks` (n, 3) has each block's first row, its size m,
    and where its pattern's matrices start in `shared` (k, entries). `groups` has each block's group.
    """
    start = np.uint64(0)
    for block in range(len(blocks)):
        count = blocks[block, 1] * blocks[block, 1]
        of_pattern = blocks[block, 2]
        for k in range(len(shared)):
            total = 0.0
            for entry in range(count):
                total += shared[k, of_pattern + entry] * by_block[start + entry]
            out[groups[block], k] += total
        start += count
