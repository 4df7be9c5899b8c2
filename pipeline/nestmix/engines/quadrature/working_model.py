"""The linear model that a generalized one resembles at its modes. Its information is cheap, and good for steps."""

from dataclasses import replace

import numpy as np

from nestmix.arrays import Floats
from nestmix.engines.linear.fits import ReducedFits
from nestmix.engines.linear.reduction import reduce_versions
from nestmix.engines.model_rows import Model
from nestmix.engines.quadrature.mode import Mode
from nestmix.kernels.segments import spread_dot


def working_reduction(mode: Mode, model: Model, crossed: Floats | float = 0.0) -> ReducedFits:
    """Return the QR-reduced working linear model at the posterior mode: rows of precision d = |f″| and response Zu +
    f′/d.

    `crossed` (rows,) is the crossed effects' part of Zu. d has a floor that keeps the response finite.
    """
    integrand, rows = mode.integrand, mode.integrand.rows
    precision = np.maximum(np.abs(mode.terms.curve), 1e-3 * np.abs(mode.terms.slope) + 1e-100)
    y = spread_dot(rows.z, integrand.factor @ mode.path, integrand.starts, mode.terms.slope / precision + crossed)
    weights = rows.weights.replaced(rows.tree.depth, precision)
    return ReducedFits(reduce_versions([replace(rows, y=y, weights=weights)], model))
