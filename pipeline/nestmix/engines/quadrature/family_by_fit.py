"""A family for the rows of many fits, each of which has its own auxiliary parameters."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from nestmix.arrays import Floats, Ints
from nestmix.model.families import Family
from nestmix.model.families.family import Observed


class _Run(NamedTuple):
    y: Floats
    trials: Floats
    inflation: Floats


class FamilyByFit:
    """It takes the auxiliary parameters as (fits, parameters), and asks the family itself about each fit's rows."""

    def __init__(self, family: Family, rows: Observed, starts: Ints) -> None:
        self._family, self._starts, self._commons = family, starts, np.zeros(0)
        spans = [slice(*ends) for ends in pairwise(starts.tolist())]
        self._runs = [(span, _Run(rows.y[span], rows.trials[span], rows.inflation[:, span])) for span in spans]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._family, name)

    def data(self, rows: Observed, auxiliary: Floats) -> tuple[Floats, Floats]:
        """An evaluation begins here, so the common values are worked out once for all its passes."""
        first, second = np.empty((2, len(rows.y)))
        for (span, run), own in zip(self._runs, auxiliary, strict=True):
            first[span], second[span] = self._family.data(run, own)
        self._commons = np.array([self._family.common(own) for own in auxiliary])
        return first, second

    def common_by_run(self, auxiliary: Floats, begin: int, end: int) -> tuple[Ints, Floats]:
        return self._starts.clip(begin, end), self._commons

    def varying(self, rows: Observed, auxiliary: Floats) -> tuple[Floats, Floats]:
        values, slopes = np.empty(len(rows.y)), np.empty((self._family.local, len(rows.y)))
        for (span, run), own in zip(self._runs, auxiliary, strict=True):
            values[span], slopes[:, span] = self._family.varying(run, own)
        return values, slopes

    def pull_back(self, slopes: Floats, rows: Observed, auxiliary: Floats, starts: Ints) -> Floats:
        bounds = pairwise(np.searchsorted(starts, self._starts).tolist())
        pulled = [
            self._family.pull_back(slopes[:, span], run, own, starts[first : last + 1] - span.start)
            for (span, run), own, (first, last) in zip(self._runs, auxiliary, bounds, strict=True)
        ]
        return np.concatenate(pulled, axis=1)
