"""The residuals' covariance R over a chunk's rows, through its sparse inverse. Rows are in the order of time."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nestmix.arrays import Floats, offsets_of
from nestmix.engines.linear.shifted import Numbers
from nestmix.engines.residuals import kernels
from nestmix.engines.residuals.patterns import Patterns


class SparseCovariance:
    """The residuals' covariance R over a chunk's rows, held as the sparse matrix R⁻¹."""

    def __init__(self, patterns: list[Patterns], roots: Floats, longest: int) -> None:
        """Assemble the sparse R⁻¹ (rows, rows) from the blocks' `patterns`.

        `roots` are the square roots of the rows' precision weights, and `longest` is the number of rows of the longest
        series.
        """
        self.patterns, self.roots, self._longest = patterns, roots, longest
        self._precision = self._assembled([of_value.precision for of_value in patterns])

    def bounds(self) -> tuple[float, float]:
        """Return a lower and an upper bound on R's eigenvalues, from the column sums of R⁻¹ and R's greatest entry."""
        greatest = max(float(of_value.values.max()) for of_value in self.patterns)
        low = 1 / float(abs(self._precision).sum(axis=0).max())
        high = self._longest * greatest / float(self.roots.min()) ** 2
        return low, high

    def solved(self, values: Floats, shift: float) -> Numbers:
        """Return (R + it)⁻¹·values = (I + it·R⁻¹)⁻¹R⁻¹·values, for t = `shift` and `values` (columns, rows)."""
        through = self._precision @ values.T
        if shift:
            identity = sparse.eye_array(len(self.roots), format="csc")
            through = _factored(identity + complex(0, shift) * self._precision).solve(through.astype(complex))
        return np.ascontiguousarray(through.T)

    def times(self, values: Floats) -> Floats:
        """Return R·values for `values` (columns, rows), by a solve with the sparse R⁻¹."""
        return np.ascontiguousarray(self._factor.solve(values.T).T)

    def changed(self, direction: Floats, values: Floats) -> Floats:
        """Return ∂(R⁻¹)·values for `values` (columns, rows), along a `direction` of R's free parameters."""
        out = np.zeros(values.shape)
        for of_value in self.patterns:
            kernels.multiply(
                of_value.blocks.table, direction[of_value.places] @ of_value.d_precision, values * self.roots, out
            )
        return out * self.roots

    @cached_property
    def _factor(self) -> Any:
        """The sparse LU factorization of R⁻¹, whose solves multiply by R."""
        return _factored(self._precision)

    def _assembled(self, matrices: Sequence[Floats]) -> Any:
        """Return the sparse matrix (rows, rows) that has each block's m × m matrix at its rows, with overlaps added up.

        `matrices` has a flat array for each value of `by`. Rows and columns are scaled by the precision weights' roots.
        """
        entries = []
        for of_value, flat in zip(self.patterns, matrices, strict=True):
            firsts, sizes, starts = of_value.blocks.table.view(np.int64).T
            block = np.repeat(np.arange(len(sizes)), sizes**2)
            within = np.arange(len(block)) - offsets_of(sizes**2)[block]
            rows, columns = (firsts[block] + part for part in np.divmod(within, sizes[block]))
            entries.append((flat[starts[block] + within] * self.roots[rows] * self.roots[columns], rows, columns))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((values, (rows, columns)), (len(self.roots),) * 2)


def _factored(matrix: Any) -> Any:
    """Return the sparse LU factorization of a banded or block diagonal matrix, without reordering or pivoting.

    In the order of time the factors fill nothing in, and these matrices need no pivoting.
    """
    return splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
