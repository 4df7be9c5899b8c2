"""Frequency weights in what is learned from the data: a row counts as often as it would if its copies were stored."""

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, to_floats
from nestmix.spec.schema import Weights


def frequencies(table: pa.Table, weights: Weights | None) -> Floats | None:
    """The number of copies that each row stands for, or None if the weights are not frequency weights."""
    if weights is None or weights.kind != "frequency":
        return None
    columns = np.array([to_floats(table[name]) for name in weights.columns.values()])
    # Unconditional counts grow inwards, so the greatest is the row's own.
    return np.asarray(np.round(columns.prod(axis=0) if weights.conditional else columns.max(axis=0)))
