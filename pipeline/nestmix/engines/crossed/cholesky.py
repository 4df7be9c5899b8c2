"""A positive definite matrix, factored."""

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.group_products import mirrored

# Only SciPy can solve with a factor, but importing it takes longer than all of a fit's solves below this order.
_WORTH_SCIPY = 160


class Factored:
    """The Cholesky factorization of a symmetric matrix A, for solves and for log|A|.

    The matrix may be overwritten. `log_det` is NaN unless it is positive definite.
    """

    def __init__(self, matrix: Floats) -> None:
        """Factor A = `matrix` (n, n) as LL′, and set `log_det` = 2 Σ log Lᵢᵢ. A small A is kept for NumPy's solves."""
        self._small = matrix if len(matrix) < _WORTH_SCIPY else None
        if self._small is None:
            from scipy.linalg import lapack

            self._factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=True)
        else:
            try:
                self._factor = np.linalg.cholesky(matrix)
                failed = False
            except np.linalg.LinAlgError:
                self._small = np.full(matrix.shape, np.nan)
                failed = True
        self.log_det = float("nan") if failed else float(2 * np.log(np.diag(self._factor)).sum())

    def solve(self, right: Floats) -> Floats:
        """Return A⁻¹·right, for the factored matrix A (n, n) and `right` (n,) or (n, m)."""
        if self._small is not None:
            return np.asarray(np.linalg.solve(self._small, right), np.float64)
        from scipy.linalg import lapack

        return np.asarray(lapack.dpotrs(self._factor, right)[0])

    def inverse(self) -> Floats:
        """Return the inverse (n, n) of the factored positive definite matrix, with both triangles filled."""
        if self._small is not None:
            return mirrored(self.solve(np.eye(len(self._small))))
        from scipy.linalg import lapack

        return mirrored(lapack.dpotri(self._factor)[0].T)
