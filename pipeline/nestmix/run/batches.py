"""Takes numbered samples through a step in batches, which are split until their samples are alike."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np

from nestmix.arrays import Ints
from nestmix.errors import DataError, SpecError, StorageError
from nestmix.likeness import Unlike

T = TypeVar("T")
Refusal = DataError | SpecError


def in_batches(batches: Iterable[Ints], step: Callable[[Ints], T]) -> Iterator[tuple[Ints, T | Refusal]]:
    """Run `step` on each batch, and yield its samples with the result; or a single refused sample with the error."""
    waiting = list(batches)[::-1]
    while waiting:
        samples = waiting.pop()
        try:
            result: T | Refusal = step(samples)
        except Unlike as unlike:
            waiting += [samples[places] for places in reversed(unlike.kinds)]
            continue
        except StorageError:
            raise
        except (DataError, SpecError, np.linalg.LinAlgError) as error:
            if len(samples) > 1:
                # The step does not say which sample it was. Halving finds it.
                waiting += reversed(np.array_split(samples, 2))
                continue
            if isinstance(error, np.linalg.LinAlgError):
                raise
            result = error
        yield samples, result
