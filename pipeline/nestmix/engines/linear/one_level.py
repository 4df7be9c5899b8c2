"""The sums of the commonest shape, one level of groups with a few dense columns, in one compiled pass.

It does what `elimination` and `derivatives` do for any shape, without their arrays for every group.
"""

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.engines.linear.derivatives import Derivatives
from nestmix.engines.linear.one_level_kernels import TILE, sum_groups
from nestmix.engines.linear.reduction import Reduced
from nestmix.model.covariance_space import LevelCovariance

# With more effects, or more kept values in a group, BLAS is the faster.
_MOST_EFFECTS = 4
_MOST_VALUES = 48


def has_one_level(chunk: Reduced) -> bool:
    """Whether the compiled pass applies: one level of groups, no sparse columns, and few effects and kept values."""
    size, width, _ = chunk.kept[0].shape
    return len(chunk.kept) == 1 and not chunk.sparse and 0 < size <= _MOST_EFFECTS and size * width <= _MOST_VALUES


def one_level_sums(
    chunk: Reduced, fits: Ints, covariance: LevelCovariance, shared: Floats | None
) -> tuple[Floats, Floats, Derivatives]:
    """Return a triangle of the groups' part of M = U′V⁻¹U, log|V|, and their derivatives, for one level of groups.

    The results are (fits, c, c) and (fits,) for the chunk's requested `fits`. `covariance` and W (`shared`) have those
    fits first. Without W the second derivatives are zero. With A = Z′V⁻¹Z and Y = Z′V⁻¹U of a group, and directions E
    and F of its covariance:

        ∂ log|V| = Σ tr(E·A),   ∂M = −Σ Y′EY,   ∂²(log|V| + tr(W·M)) = Σ tr(E·A·F·(2YWY′ − A))
    """
    (kept,) = chunk.kept
    count = len(fits)
    size, width, groups = kept.shape
    columns = width - size
    starts = chunk.fits.starts(groups) if chunk.fits else np.array([0, groups])
    log_det, lower = np.zeros(count), np.zeros((count, columns, columns))
    information, squares = np.zeros((count, size, size)), np.zeros((count, size, size, columns, columns))
    moments = np.zeros((count, size, size, size, size))
    sum_groups(
        np.ascontiguousarray(kept),
        np.ascontiguousarray(chunk.weights.at(0, chunk.tree), np.float64),
        np.ascontiguousarray(starts, np.int64),
        np.ascontiguousarray(fits, np.int64),
        np.ascontiguousarray(covariance.factor),
        np.zeros((0, 0, 0)) if shared is None else np.ascontiguousarray(shared),
        log_det,
        lower,
        information,
        squares,
        moments,
        np.empty((5, size, width, TILE)),
    )
    directions = covariance.directions.reshape(-1, size**2)
    d_gram = -directions @ squares.reshape(count, size**2, columns**2)
    second = directions @ moments.transpose(0, 4, 1, 2, 3).reshape(count, size**2, size**2) @ directions.T
    d_log_det = information.reshape(count, size**2) @ directions.T
    return lower, log_det, Derivatives(d_log_det, d_gram.reshape(count, -1, columns, columns), second)
