"""A matrix with the same few non-zeros in every row: the indicators of factors, each times a number."""

from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Array, Floats, Ints, sum_by
from nestmix.kernels.loader import kernel
from nestmix.kernels.low_rank import LowRankSum, Symmetric

_MOST_DENSE_ENTRIES = 4_000_000


@dataclass(frozen=True)
class SparseRows:
    """A sparse matrix U (rows, size) with one entry in a row for each term.

    `index` (uint32) has their columns and `values` their values, both (terms, rows). Each term has a range of the
    columns, in rising order.
    """

    index: Array
    values: Floats
    size: int

    @classmethod
    def empty(cls, rows: int) -> "SparseRows":
        return cls(np.zeros((0, rows), np.uint32), np.zeros((0, rows)), 0)

    def beside(self, other: "SparseRows") -> "SparseRows":
        """The matrix [self, other], on the same rows."""
        if not (self.size and other.size):
            return self if self.size else other
        index = np.concatenate([self.index, other.index + np.uint32(self.size)])
        return SparseRows(index, np.concatenate([self.values, other.values]), self.size + other.size)

    def times(self, vector: Floats) -> Floats:
        """U·vector, for each row."""
        out = np.zeros(self.index.shape[1])
        _times(self.index, self.values, np.ascontiguousarray(vector), out)
        return out

    def sums(self, by_row: Floats) -> Floats:
        """U′·each of `by_row` (any, rows), as (any, size)."""
        out = np.zeros((len(by_row), self.size))
        _sums(self.index, self.values, np.ascontiguousarray(by_row), out)
        return out

    def add_gram(self, weights: Floats, lower: Floats) -> None:
        """Add U′·diag(weights)·U to the lower triangle of the last `size` rows and columns."""
        _add_gram(self.index, self.values, np.ascontiguousarray(weights), len(lower) - self.size, lower)

    def pairs(self) -> list[tuple[int, int]]:
        """The pairs of terms whose products fill the lower triangle of U′U."""
        return [(term, earlier) for term in range(len(self.index)) for earlier in range(term + 1)]

    def gram_entries(self, weights: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows, columns and values of the non-zeros in the lower triangle of U′·diag(weights)·U."""
        if len(self.index) == 1:
            diagonal = np.arange(self.size)
            return diagonal, diagonal, self.sums(self.values * weights)[0]
        if self.size**2 > _MOST_DENSE_ENTRIES:
            by_pair = [self._pair_entries(term, earlier, weights) for term, earlier in self.pairs()]
            rows, columns, values = map(np.concatenate, zip(*by_pair, strict=True))
            return rows, columns, values
        lower = np.zeros((self.size, self.size))
        self.add_gram(weights, lower)
        rows, columns = np.divmod(np.flatnonzero(lower != 0), self.size)
        return rows, columns, lower[rows, columns]

    def _pair_entries(self, term: int, earlier: int, weights: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows, columns and values of the block of U′·diag(weights)·U between two terms, without forming it."""
        flat_positions = self.index[term] * np.int64(self.size) + self.index[earlier]
        distinct, places = np.unique(flat_positions, return_inverse=True)
        rows, columns = np.divmod(distinct, self.size)
        return rows, columns, sum_by(places, weights * self.values[term] * self.values[earlier])

    def quadratic(self, symmetric: Symmetric) -> Floats:
        """u′Au for each row, where A is the last `size` rows and columns."""
        if isinstance(symmetric, LowRankSum):
            # Each row stands as a group, whose cells are its entries.
            values = self.values.T.reshape(1, -1)
            starts = np.arange(0, self.values.size + 1, len(self.values))
            products = values * symmetric.at_cells(values, self.index.T.flatten(), starts)
            return np.asarray(products.reshape(-1, len(self.values)).sum(axis=1))
        out = np.zeros(self.index.shape[1])
        _quadratic(self.index, self.values, len(symmetric) - self.size, np.ascontiguousarray(symmetric), out)
        return out


@kernel
def _times(index: Array, values: Floats, vector: Floats, out: Floats) -> None:
    """Add U·vector to out (rows). U has `values` in the columns `index`, both (terms, rows)."""
    for term in range(len(index)):
        for i in range(len(out)):
            out[i] += values[term, i] * vector[index[term, i]]


@kernel
def _sums(index: Array, values: Floats, by_row: Floats, out: Floats) -> None:
    """Add by_row·U to out (any, size), for by_row (any, rows). U has `values` at `index`, both (terms, rows)."""
    for column in range(len(out)):
        for term in range(len(index)):
            for i in range(index.shape[1]):
                out[column, index[term, i]] += values[term, i] * by_row[column, i]


@kernel
def _add_gram(index: Array, values: Floats, weights: Floats, first: int, lower: Floats) -> None:
    """Add U′·diag(weights)·U to the lower triangle of lower[first:, first:].

    U has `values` in the columns `index`, both (terms, rows).
    """
    offset = np.uint64(first)
    for term in range(len(index)):
        for earlier in range(term + 1):
            for i in range(len(weights)):
                lower[offset + index[term, i], offset + index[earlier, i]] += (
                    weights[i] * values[term, i] * values[earlier, i]
                )


@kernel
def _quadratic(index: Array, values: Floats, first: int, symmetric: Floats, out: Floats) -> None:
    """Add u′Au to out (rows) for each row u of U, where A = symmetric[first:, first:].

    U has `values` in the columns `index`, both (terms, rows).
    """
    offset = np.uint64(first)
    for term in range(len(index)):
        for partner in range(len(index)):
            for i in range(len(out)):
                out[i] += (
                    values[term, i]
                    * values[partner, i]
                    * symmetric[offset + index[term, i], offset + index[partner, i]]
                )
