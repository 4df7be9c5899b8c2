"""Algebra on stacks of small matrices, one for each group. Groups lie along the last axis, so it vectorizes."""

from abc import ABC, abstractmethod

import numpy as np

from nestmix.arrays import Floats
from nestmix.kernels.loader import kernel
from nestmix.kernels.long_rows import combinations, flattened

# From this size on, one BLAS call for each group beats a vector operation for each entry.
_LARGE = 12
# Below this many multiplications, calling a kernel costs more than it saves.
_SMALL = 2_000
_TILE = 248


class GroupMatrices(ABC):
    """Stands where one matrix would serve all groups, and gives each its own."""

    @abstractmethod
    def for_groups(self, count: int) -> Floats: ...

    def __matmul__(self, vectors: Floats) -> Floats:
        return apply(self.for_groups(vectors.shape[1]), vectors)


def product(a: Floats, b: Floats) -> Floats:
    """Each group's matrix product: (i, k, G) times (k, j, G) gives (i, j, G)."""
    if a.shape[1] == 1:
        return np.multiply(a, b, order="C")
    if min(a.shape[:2]) >= _LARGE:
        stacked = np.ascontiguousarray(a.transpose(2, 0, 1)) @ np.ascontiguousarray(b.transpose(2, 0, 1))
        return np.ascontiguousarray(stacked.transpose(1, 2, 0))
    if a.size * b.shape[1] < _SMALL or a.shape[1:] != (len(b), b.shape[2]):
        small: Floats = np.einsum("ikg,kjg->ijg", a, b, order="C")
        return small
    out = np.empty((len(a), *b.shape[1:]))
    left, left_steps = flattened(a)
    right, right_steps = flattened(b)
    _multiply(left, left_steps[0], left_steps[1], right, right_steps[0], right_steps[1], len(b), out)
    return out


def apply(a: Floats, vectors: Floats) -> Floats:
    """Each group's matrix times its vector: (i, k, G) times (k, G) gives (i, G)."""
    return product(a, vectors[:, None])[:, 0]


def transposed(a: Floats) -> Floats:
    return a.transpose(1, 0, 2)


def symmetric(a: Floats) -> Floats:
    """(A + A′)/2 for each group's A, in (q, q, G)."""
    return (a + transposed(a)) / 2


def premultiply(matrix: Floats, a: Floats) -> Floats:
    """One matrix (i, k) times each of (k, j, G)."""
    inner, columns, groups = a.shape
    if isinstance(matrix, GroupMatrices):
        return product(matrix.for_groups(groups), a)
    return combinations(matrix, a.reshape(inner, columns * groups)).reshape(len(matrix), columns, groups)


def congruent(matrix: Floats, a: Floats) -> Floats:
    """M·A·M′ (i, i, G), for one matrix M (i, k) and each group's symmetric A (k, k, G)."""
    return premultiply(matrix, transposed(premultiply(matrix, a)))


def plus_identity(a: Floats) -> Floats:
    """A + I for each group's A, in (q, q, G)."""
    total = a.copy()
    for index in range(len(a)):
        total[index, index] += 1
    return total


def upper_half(size: int) -> Floats:
    """The mask that keeps the upper triangle and half the diagonal."""
    return (np.triu(np.ones((size, size))) - np.eye(size) / 2)[:, :, None]


def inverse_root(a: Floats) -> tuple[Floats, Floats]:
    """The upper triangular T (q, q, G) with TT′ = A⁻¹, and log det A (G), for each group's A (q, q, G).

    T is the inverse of A's upper Cholesky factor. Both results have NaN where A is not positive definite.
    """
    size, _, groups = a.shape
    root, log_det = np.zeros((size, size, groups)), np.zeros(groups)
    with np.errstate(invalid="ignore", divide="ignore"):
        for j in range(size):
            pivot = a[j, j]
            if j:
                row = apply(transposed(root[:j, :j]), a[:j, j])
                pivot = pivot - apply(row[None], row)[0]
            root[j, j] = 1 / np.sqrt(pivot)
            if j:
                root[:j, j] = -apply(root[:j, :j], row) * root[j, j]
            log_det += np.log(pivot)
    return root, log_det


def outer(left: Floats, right: Floats) -> Floats:
    """Each group's outer product: (i, G) and (j, G) give (i, j, G)."""
    return left[:, None] * right[None]


@kernel
def _multiply(
    a: Floats, a_down: int, a_across: int, b: Floats, b_down: int, b_across: int, inner: int, out: Floats
) -> None:
    """out (i, j, G) gets a·b, for flattened a (i, inner, G) and b (inner, j, G) with `inner` at least 2.

    The `down` and `across` arguments are the steps along their first and second axes. It goes a tile of groups at a
    time. NumPy's einsum is ten times slower at this.
    """
    rows, columns, groups = out.shape
    a_step, b_step = np.uint64(a_across), np.uint64(b_down)
    for first in range(0, groups, _TILE):
        count = np.uint64(min(_TILE, groups - first))
        tile = np.uint64(first)
        for j in range(columns):
            for i in range(rows):
                # These point at the second term of the sum, since the first pass takes two terms.
                left = np.uint64(first + i * a_down) + a_step
                right = np.uint64(first + j * b_across) + b_step
                for g in range(count):
                    out[i, j, tile + g] = a[left - a_step + g] * b[right - b_step + g] + a[left + g] * b[right + g]
                for _ in range(2, inner):
                    left, right = left + a_step, right + b_step
                    for g in range(count):
                        out[i, j, tile + g] += a[left + g] * b[right + g]
