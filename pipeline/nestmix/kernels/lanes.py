"""Lanes: eight doubles that a kernel treats as one number, so that code written for one group runs for eight.

Numba vectorizes a loop at a cost that short loops never earn back; lanes are vectors from the start. Arithmetic takes
lanes and floats alike, and a comparison gives 1 or 0 in each lane. The functions here exist only inside kernels, where
`lane_compiler` supplies them.
"""

import math
from typing import Any

import numpy as np

from nestmix.arrays import Floats

LANES = 8
Lanes = Any
LaneArray = Any
"""An array whose elements are lanes."""

LANE_TYPE = np.dtype((np.void, 8 * LANES))


def new_lanes(*shape: int) -> LaneArray:
    """An array of lanes, all zero. Every such array must come from here, since kernels rely on its alignment."""
    count = math.prod(shape) * LANES
    room = np.zeros(count + LANES)
    first = -room.ctypes.data % LANE_TYPE.itemsize // 8
    return room[first : first + count].view(LANE_TYPE).reshape(shape)


def as_floats(lanes: LaneArray) -> Floats:
    """The same memory, with a last axis `LANES` times as long."""
    floats: Floats = lanes.view(np.float64)
    return floats


def spread(value: float) -> Lanes:
    """The value in every lane."""
    raise TypeError("Only a kernel has lanes.")


def where(condition: Lanes, chosen: Lanes | float, otherwise: Lanes | float) -> Lanes:
    """In each lane, `chosen` if the condition is not zero, and else `otherwise`."""
    raise TypeError("Only a kernel has lanes.")


def total(lanes: Lanes) -> float:
    """The sum over the lanes."""
    raise TypeError("Only a kernel has lanes.")


def every(condition: Lanes) -> bool:
    """Whether the condition holds in all lanes."""
    raise TypeError("Only a kernel has lanes.")


def two_to(rounded: Lanes) -> Lanes:
    """2ⁿ, given n + 1.5·2⁵² for a whole n."""
    raise TypeError("Only a kernel has lanes.")
