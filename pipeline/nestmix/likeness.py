"""The samples of a batch go through the pipeline together for as long as they need the same decisions.

A step that finds them to differ raises `Unlike`, and each kind then starts again as a batch of its own.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np

from nestmix.arrays import Array, Ints, Mask, offsets_of
from nestmix.errors import DataError

Decision = TypeVar("Decision", bound=Hashable)


class Unlike(Exception):
    """`kinds` has the places of the samples that belong together."""

    def __init__(self, kinds: list[Ints]) -> None:
        super().__init__()
        self.kinds = kinds


def alike(*figures: Array) -> list[Ints]:
    """The places that agree in all the figures, each of which has the places on its first axis."""
    columns = np.column_stack(figures)
    if not len(columns):
        return []
    if (columns == columns[0]).all():
        return [np.arange(len(columns))]
    codes = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
    return np.split(np.argsort(codes, kind="stable"), offsets_of(np.bincount(codes))[1:-1])


def require_alike(*figures: Array) -> None:
    if len(kinds := alike(*figures)) > 1:
        raise Unlike(kinds)


def agreed(decisions: Iterable[Decision]) -> Decision:
    """The decision that every sample takes."""
    numbers: dict[Decision, int] = {}
    require_alike(np.array([numbers.setdefault(decision, len(numbers)) for decision in decisions]))
    return next(iter(numbers))


def decided(kinds: list[Ints], decide: Callable[[int], Decision]) -> Decision:
    """The same, where one sample of each kind can decide for its kind. A kind that is refused leaves the batch."""
    count = sum(map(len, kinds))
    if count == 1:
        return decide(0)
    decisions: dict[Decision, int] = {}
    numbers = np.empty(count, np.int64)
    for samples in kinds:
        try:
            numbers[samples] = decisions.setdefault(decide(int(samples[0])), len(decisions))
        except DataError:
            numbers[samples] = -1 - samples
    require_alike(numbers)
    return next(iter(decisions))


def alone(marked: Mask) -> bool:
    """Raise `Unlike` if any of several samples is `marked`, so that each marked one starts again as a batch of one.

    Otherwise return whether the batch is one marked sample. So `if alone(bad): raise …` refuses only the bad samples.
    """
    require_alike(np.where(marked, 1 + np.arange(len(marked)), 0))
    return bool(marked[0])
