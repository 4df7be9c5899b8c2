"""The QR reduction of each group's rows."""

import math

from nestmix.arrays import Floats, Positions
from nestmix.kernels.loader import kernel


@kernel
def absorb(kept: Floats, rows: Floats, starts: Positions) -> None:
    """Update each group's QR factor with its rows A, in place, by Householder reflections: [R; A] = Q·[R₊; 0 B].

    `kept` is R (q, columns, groups), upper triangular, and becomes R₊. `rows` is A′ (columns, rows), and `starts`
    (groups + 1, unsigned) has each group's first row. Afterwards `rows[q:]` holds B′, what the first q columns leave
    unexplained, and `rows[:q]` is spent.
    """
    size, columns, groups = kept.shape
    for group in range(groups):
        start, stop = starts[group], starts[group + 1]
        for pivot in range(size):
            squares = 0.0
            for i in range(start, stop):
                squares += rows[pivot, i] * rows[pivot, i]
            if squares < 1e-280:
                continue
            old = kept[pivot, pivot, group]
            new = math.sqrt(old * old + squares)
            kept[pivot, pivot, group] = new
            to_unit, to_reflection = 1.0 / new, 1.0 / (old + new)
            for column in range(pivot + 1, columns):
                before = kept[pivot, column, group]
                inner = old * before
                for i in range(start, stop):
                    inner += rows[pivot, i] * rows[column, i]
                after = inner * to_unit
                kept[pivot, column, group] = after
                multiple = (before + after) * to_reflection
                for i in range(start, stop):
                    rows[column, i] -= multiple * rows[pivot, i]
