"""Sparse products with the dense block. Group g has the cells starts[g] to starts[g + 1], in rising `index`.

Positions are unsigned, which spares Numba its check for negative ones.
"""

import numpy as np

from nestmix.arrays import Floats, Positions
from nestmix.compiled import kernel


@kernel
def subtract_squares(values: Floats, index: Positions, starts: Positions, lower: Floats) -> None:
    """Take ff′ off the lower triangle, for each group's sparse vector f."""
    for group in range(len(starts) - 1):
        for cell in range(starts[group], starts[group + 1]):
            row, value = lower[index[cell]], values[cell]
            for other in range(starts[group], cell + np.uint64(1)):
                row[index[other]] -= value * values[other]


@kernel
def multiply_at_cells(values: Floats, index: Positions, starts: Positions, symmetric: Floats, out: Floats) -> None:
    """Add Pf to `out` at the cells of each group's sparse vector f, reading the lower triangle of P only."""
    for group in range(len(starts) - 1):
        for cell in range(starts[group], starts[group + 1]):
            row, value = symmetric[index[cell]], values[cell]
            total = row[index[cell]] * value
            for other in range(starts[group], cell):
                entry = row[index[other]]
                total += entry * values[other]
                out[other] += entry * value
            out[cell] += total
