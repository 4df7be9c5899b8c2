"""The `fixed` and `pattern` covariances: a Cholesky factor in which the restricted entries are solved for."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from nestmix.arrays import Array, Floats, Ints
from nestmix.errors import SpecError
from nestmix.model.covariance_structures import Covariance, Entry, cell_name, variances_first
from nestmix.spec.schema import Restricted

Cell = tuple[int, int]


class RestrictedCovariance(Covariance):
    """A covariance with entries that are fixed, or equal to each other.

    `transform` is diagonal. Where θ allows no valid matrix, the factor is NaN.

    In a row whose variance is already known, a free entry is a sine times the length that is left,
    so a correlation of ±1 is an ordinary point too.
    """

    def __init__(self, terms: Sequence[str], group: str, transform: Floats, unit: float, given: Restricted) -> None:
        super().__init__(transform, unit)
        triangle = given.fixed or given.pattern or ()
        self.name = "fixed" if given.fixed else "pattern"
        if len(triangle) != self.size:
            raise SpecError(
                f"The {self.name} covariance of '{group}' has {len(triangle)} row(s), "
                f"but there are {self.size} effect(s): {', '.join(terms)}."
            )
        cells = [(row, column) for row in range(self.size) for column in range(row + 1)]
        marks = {(row, column): triangle[row][column] for row, column in cells}
        marked = {cell: value for cell, value in marks.items() if value is not None}
        self._fixed = {cell: float(value) for cell, value in marked.items()} if given.fixed else {}
        # Cells with the same key are equal.
        self._keys = {cell: marked[cell] if given.pattern and cell in marked else cell for cell in cells}
        shared: dict[object, list[Cell]] = {}
        for cell in variances_first(cells):
            shared.setdefault(self._keys[cell], []).append(cell)
        self.entries = tuple(
            Entry(cell_name(same, terms, group), tuple(same), same[0] not in self._fixed) for same in shared.values()
        )
        self.absolute = any(self._fixed.values())
        self.linear = False
        self._free = self._free_cells()
        diagonal = {column: index for index, (row, column) in enumerate(self._free) if row == column}
        self.anchors = tuple(diagonal.get(column, -1) for _, column in self._free)
        if not np.isfinite(self.factor(self.parameters(np.eye(self.size)))).all():
            raise SpecError(f"No covariance matrix has the entries that are fixed for '{group}'.")

    def _free_cells(self) -> list[Cell]:
        """The cell of Λ that each parameter sets, found by building Λ once."""
        cells: list[Cell] = []

        def record(cell: Cell, factor: Array, length: float | None) -> float:
            cells.append(cell)
            return 0.5

        self._build(record, np.float64)
        return cells

    def take(self, samples: Ints | int) -> Self:
        """The structure itself: Λ depends on the units, so a batch has one sample and the units no axis for it."""
        return self

    def factor(self, theta: Array) -> Array:
        factor = np.empty((*theta.shape[:-1], self.size, self.size), theta.dtype)
        for fit in np.ndindex(theta.shape[:-1]):
            factor[fit] = self._factor_of_one(theta[fit])
        return factor

    def _factor_of_one(self, theta: Array) -> Array:
        remaining = iter(theta)
        return self._build(lambda *_: next(remaining), theta.dtype)

    def values(self, theta: Array) -> Array:
        fixed = np.array([self._fixed.get(entry.cells[0], np.nan) for entry in self.entries])
        return np.where(np.isnan(fixed), super().values(theta), fixed)

    def directions(self) -> Floats:
        scales = np.diag(self.transform)
        directions = super().directions() / np.outer(scales, scales)
        return np.asarray(directions / directions.max(axis=(1, 2), keepdims=True))

    def magnitudes(self, theta: Floats) -> Floats:
        return np.maximum(np.abs(theta), 0.1)

    def parameters(self, sigma: Floats) -> Floats:
        # Restricted covariances may need larger variances than `sigma` has.
        for inflation in 4.0 ** np.arange(20):
            theta = self._nearest(sigma + (inflation - 1) * np.diag(np.diag(sigma) + 1e-2))
            if np.isfinite(self.factor(theta)).all():
                break
        return theta

    def _nearest(self, sigma: Floats) -> Floats:
        """θ whose ΛΛ′ matches Σ (q, q) in the free cells, as far as the restrictions allow, by Cholesky's recursion."""
        theta = []

        def choose(cell: Cell, factor: Array, length: float | None) -> float:
            row, column = cell
            left = sigma[cell] - factor[row, :column] @ factor[column, :column]
            if row == column:
                value = np.sqrt(max(left, 1e-4 * sigma[cell]))
            else:
                value = left / factor[column, column] if factor[column, column] else 0.0
            if length is not None:
                value = np.arcsin(np.clip(value / length, -0.99, 0.99)) if length else 0.0
            theta.append(value)
            return float(theta[-1])

        self._build(choose, np.float64)
        return np.array(theta)

    def _build(self, free: Callable[[Cell, Array, float | None], float], kind: type | np.dtype[np.generic]) -> Array:
        """Build Λ (q, q) row by row, solving Σᵢⱼ = Σₖ ΛᵢₖΛⱼₖ for Λᵢⱼ wherever Σᵢⱼ is fixed or equals an earlier cell.

        `free(cell, Λ so far, length)` gives the next parameter. That is the entry itself, unless the row's variance is
        known: then `length` is what remains of the row's norm, and the entry is length·sin(parameter).
        """
        scales = self.unit * np.diag(self.transform)
        known: dict[object, float] = dict(self._fixed.items())
        factor = np.zeros((self.size, self.size), kind)
        with np.errstate(all="ignore"):
            for row in range(self.size):
                variance = known.get(self._keys[row, row])
                length = None if variance is None else _root(variance / scales[row] ** 2)
                for column in range(row + 1):
                    key = self._keys[row, column]
                    units = scales[row] * scales[column]
                    before = factor[row, :column] @ factor[column, :column]
                    if row == column and length is not None:
                        factor[row, row] = length
                    elif key in known:
                        left = known[key] / units - before
                        if row == column:
                            factor[row, column] = _root(left)
                        elif left:
                            factor[row, column] = left / factor[column, column]
                        if length is not None and left:
                            length = _root(length**2 - factor[row, column] ** 2)
                    elif length is None:
                        factor[row, column] = free((row, column), factor, None)
                    else:
                        angle = free((row, column), factor, length)
                        factor[row, column] = length * np.sin(angle)
                        length = length * np.cos(angle)
                    known.setdefault(key, (before + factor[row, column] * factor[column, column]) * units)
        return factor


def _root(value: float) -> float:
    return np.sqrt(value) if value.real > -1e-30 else np.nan
