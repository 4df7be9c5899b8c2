"""Algebra that serves one small matrix, or one for each of many fits along the leading axes."""

import numpy as np

from nestmix.arrays import Array, Floats, Mask


def times(matrix: Array, vector: Array) -> Array:
    """The product of matrices (…, m, n) and vectors (…, n)."""
    return np.asarray((matrix @ vector[..., None])[..., 0])


def outer(left: Array, right: Array) -> Array:
    return np.asarray(left[..., :, None] * right[..., None, :])


def diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def symmetrized(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.mT) / 2)


def finite(matrices: Floats) -> Mask:
    """Which of (fits, n, n) have no NaN or infinity."""
    return np.asarray(np.isfinite(matrices).all(axis=(1, 2)))


def cholesky(matrices: Floats) -> tuple[Floats, Mask]:
    """The lower Cholesky factors of (fits, n, n), and which are positive definite. The others get the identity."""
    try:
        factors = np.asarray(np.linalg.cholesky(matrices), np.float64)
    except np.linalg.LinAlgError:
        # One such matrix stops LAPACK for all, and halving finds it.
        if len(matrices) == 1:
            return np.eye(matrices.shape[1])[None], np.zeros(1, bool)
        first, second = map(cholesky, np.array_split(matrices, 2))
        return np.concatenate([first[0], second[0]]), np.concatenate([first[1], second[1]])
    definite = np.asarray(np.isfinite(diagonal(factors)).all(axis=1))
    factors[~definite] = np.eye(matrices.shape[1])
    return factors, definite
