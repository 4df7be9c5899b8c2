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
    """`roots` are those of the rows' precision weights, and `longest` is the rows of the longest series."""

    def __init__(self, patterns: list[Patterns], roots: Floats, longest: int) -> None:
        self.patterns, self.roots, self._longest = patterns, roots, longest
        self._precision = self._assembled([own.precision for own in patterns])

    def bounds(self) -> tuple[float, float]:
        greatest = max(float(own.values.max()) for own in self.patterns)
        return 1 / float(abs(self._precision).sum(axis=0).max()), self._longest * greatest / float(
            self.roots.min()
        ) ** 2

    def solved(self, values: Floats, shift: float) -> Numbers:
        """(R + it)⁻¹ = (I + it·R⁻¹)⁻¹R⁻¹"""
        through = self._precision @ values.T
        if shift:
            identity = sparse.eye_array(len(self.roots), format="csc")
            through = _factored(identity + complex(0, shift) * self._precision).solve(through.astype(complex))
        return np.ascontiguousarray(through.T)

    def times(self, values: Floats) -> Floats:
        """R·values"""
        return np.ascontiguousarray(self._factor.solve(values.T).T)

    def changed(self, direction: Floats, values: Floats) -> Floats:
        """∂(R⁻¹)·values, along a direction of the free parameters."""
        out = np.zeros(values.shape)
        for own in self.patterns:
            kernels.multiply(own.blocks.table, direction[own.places] @ own.d_precision, values * self.roots, out)
        return out * self.roots

    @cached_property
    def _factor(self) -> Any:
        return _factored(self._precision)

    def _assembled(self, matrices: Sequence[Floats]) -> Any:
        entries = []
        for own, flat in zip(self.patterns, matrices, strict=True):
            firsts, sizes, starts = own.blocks.table.view(np.int64).T
            block = np.repeat(np.arange(len(sizes)), sizes**2)
            within = np.arange(len(block)) - offsets_of(sizes**2)[block]
            rows, columns = (firsts[block] + part for part in np.divmod(within, sizes[block]))
            entries.append((flat[starts[block] + within] * self.roots[rows] * self.roots[columns], rows, columns))
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csc_array((values, (rows, columns)), (len(self.roots),) * 2)


def _factored(matrix: Any) -> Any:
    """In the order of time the factors fill nothing in, and these matrices need no pivoting."""
    return splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
