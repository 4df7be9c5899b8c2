"""A saved fit whose large factors stay codes, so that a row's figures cost its non-zeros.

The coded coefficients move a figure only through their part of η. So one stand-in parameter takes their place, with a
column of ones, and its derivative is spread over the row's cells when errors or sums are wanted.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from nestmix.arrays import Floats, Ints, Mask
from nestmix.design.coded_columns import CodedColumns
from nestmix.design.columns import Column, Frame
from nestmix.kernels.sparse_rows import SparseRows
from nestmix.postestimation.saved.saved_fit import ALIAS_TOLERANCE, Predictors, SavedFit
from nestmix.postestimation.uncertainty.delta_method import errors_above_rounding, uses_unknown

_STAND_IN = Column("\0cells", "")


def with_codes(fit: SavedFit, named: Collection[str] = ()) -> SavedFit:
    """The fit for work on rows. The `named` coefficients stay parameters of their own."""
    columns, count = fit.columns, len(fit.beta)
    free = [at for at, column in enumerate(columns) if column.name not in named]
    layout = CodedColumns.of(fit.design, [columns[at] for at in free])
    if not layout.terms:
        return fit
    own = sparse.coo_array(layout.contrasts(fit.design, [columns[at] for at in free]))
    contrasts = sparse.csc_array((own.data, (own.row, np.array(free)[own.col])), (layout.size, len(columns)))
    dense = np.delete(np.arange(len(columns)), [free[at] for at in layout.coded])
    places = np.concatenate([dense[dense < count], np.arange(count, len(fit.names))])
    fixed = (_STAND_IN, *(columns[at] for at in dense[dense < count]))
    omitted = tuple(columns[at] for at in dense[dense >= count])
    narrowed: dict[str, Any] = {
        "design": replace(fit.design, fixed=fixed, omitted=omitted),
        "names": [_STAND_IN.name, *(fit.names[at] for at in places)],
        "values": np.append(0.0, fit.values[places]),
        "covariance": np.pad(fit.covariance[np.ix_(places, places)], (1, 0)),
    }
    return CodedFit(**vars(fit) | narrowed, whole=fit, layout=layout, contrasts=contrasts, dense=dense, places=places)


@dataclass(frozen=True, kw_only=True)
class CodedFit(SavedFit):
    """`contrasts` is (cells, the whole fit's columns), among which the `dense` lie. `places` are the parameters'."""

    whole: SavedFit
    layout: CodedColumns
    contrasts: sparse.csc_array
    dense: Ints
    places: Ints

    @property
    def drops_collinear(self) -> bool:
        return self.whole.drops_collinear

    def predictors(self, frame: Frame, random: bool, offset: bool = True) -> Predictors:
        rows, cells = super().predictors(frame, random, offset), self.layout.rows(frame)
        return replace(rows, offset=rows.offset + cells.times(self._by_parameter @ self.whole.values), cells=cells)

    def undetermined_rows(self, rows: Predictors, less: Predictors | None = None) -> Mask:
        if not self.drops_collinear:
            return np.zeros(len(rows.offset), bool)
        working = self._working(rows) if less is None else self._working(rows) - self._working(less)
        gaps, sizes = self._aliases
        excess = abs(working @ gaps) - ALIAS_TOLERANCE * (abs(working) @ sizes)
        return np.asarray((excess > 0).sum(axis=1) > 0)

    def errors(self, slopes: Floats, rows: Predictors) -> Floats:
        """With the stand-in's slope s and the others g: g′Cg + 2s·u′(A·C)g + s²·u′(A·C·A′)u."""
        assert rows.cells
        (beside, within, spreads, unknown), own = self._cell_covariances, self.covariance[: len(slopes), : len(slopes)]
        sizes, known = replace(rows.cells, values=np.abs(rows.cells.values)), np.nan_to_num(own)
        variances = np.einsum("pf,pf->f", known @ slopes, slopes) + slopes[0] ** 2 * rows.cells.quadratic(within)
        for slope, covariances in zip(slopes[1:], beside, strict=False):
            variances += 2 * slopes[0] * slope * rows.cells.times(covariances)
        reach = np.sqrt(np.abs(np.diag(known))) @ np.abs(slopes) + np.abs(slopes[0]) * sizes.times(spreads)
        lacking = uses_unknown(slopes, own) | (slopes[0] * sizes.times(unknown) != 0)
        return errors_above_rounding(variances, reach, lacking)

    def widened(self, sums: Floats, by_cell: Floats) -> Floats:
        wide = np.zeros((len(sums), 1 + len(self.whole.names)))
        wide[:, [0, *(1 + self.places)]] = np.delete(sums, 1, axis=1)
        wide[:, 1:] += by_cell @ self._by_parameter
        return wide

    @cached_property
    def _by_parameter(self) -> sparse.csr_array:
        """A (cells, the whole fit's parameters)"""
        count = len(self.whole.beta)
        return sparse.csr_array(self.contrasts[:, :count] @ sparse.eye_array(count, len(self.whole.names)))

    @cached_property
    def _cell_covariances(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Of the cells' effects: with the other parameters, with each other, their errors' bound, and unknown ones."""
        contrasts, known = self._by_parameter, np.nan_to_num(self.whole.covariance)
        beside, unknown = contrasts @ known, np.isnan(np.diag(self.whole.covariance)).astype(np.float64)
        spreads = abs(contrasts) @ np.sqrt(np.abs(np.diag(known)))
        return beside[:, self.places].T, np.ascontiguousarray(contrasts @ beside.T), spreads, abs(contrasts) @ unknown

    @cached_property
    def _aliases(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`alias_gaps` for each of [a constant, the dense columns, the cells]."""
        count, ordinal = len(self.whole.beta), int(bool(self.categories))
        aliases = sparse.csr_array(np.reshape(self.design.aliases, (-1, ordinal + count)).T)
        signs = sparse.vstack([-aliases, sparse.eye_array(aliases.shape[1])])
        columns = sparse.vstack([sparse.eye_array(len(self.whole.columns), format="csr")[self.dense], self.contrasts])
        working = sparse.block_diag([sparse.csr_array(np.ones((1, ordinal))), columns], "csr")
        return sparse.csr_array(working @ signs), sparse.csr_array(abs(working) @ abs(signs))

    def _working(self, rows: Predictors) -> sparse.csr_array:
        assert rows.cells
        return sparse.hstack([sparse.csr_array(rows.x.T), as_matrix(rows.cells)], "csr")


def as_matrix(cells: SparseRows) -> sparse.csr_array:
    """(rows, cells)"""
    terms, rows = cells.index.shape
    starts = np.arange(rows + 1) * terms
    return sparse.csr_array(
        (cells.values.T.ravel(), cells.index.T.ravel().astype(np.int64), starts), (rows, cells.size)
    )
