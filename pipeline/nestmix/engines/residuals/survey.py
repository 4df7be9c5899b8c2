"""One pass over the series: it checks their times, finds the pairs of times that occur, and samples the residuals."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from nestmix.arrays import Array, Floats, Ints, Mask, sum_by
from nestmix.engines.linear.reduction import chunk_rows
from nestmix.engines.model_rows import Models, rows_of
from nestmix.engines.residuals.blocks import cut
from nestmix.engines.residuals.occasions import Occasions
from nestmix.execution.parts import total
from nestmix.model.residuals.autoregressions import Autoregressive
from nestmix.model.residuals.banded import Banded
from nestmix.model.residuals.part import ResidualPart
from nestmix.model.residuals.process import Process
from nestmix.model.residuals.stationary import Toeplitz
from nestmix.shards.sharding import Shard

_CHUNK_ROWS = 60_000


@dataclass(frozen=True)
class Merged:
    """Figures that two parts of the data `merge` otherwise than by adding."""

    values: Array
    merge: np.ufunc

    def __add__(self, other: "Merged") -> "Merged":
        """Combine the figures of two parts of the data by their operation, such as the maximum."""
        return Merged(self.merge(self.values, other.values), self.merge)


@dataclass(frozen=True)
class Sample:
    """Least-squares residuals, by series and in the order of time. `opening` marks the first of each series."""

    residuals: Floats
    times: Floats
    by: Ints
    opening: Mask

    def __add__(self, other: "Sample") -> "Sample":
        """Join two samples of residuals, unless the first is already large enough."""
        if len(self.times) >= _CHUNK_ROWS:
            return self
        return Sample(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def __getitem__(self, rows: Mask | slice) -> "Sample":
        """Return these `rows` of the sampled residuals, with their times and values of `by`."""
        return Sample(self.residuals[rows], self.times[rows], self.by[rows], self.opening[rows])


@dataclass(frozen=True)
class Survey:
    """A summary of a sample's times, for each value of `by`.

    `block` is the size of the largest block of correlated rows, and `gaps` has the number of gaps in time and the sum
    of their logarithms. `divisor` divides every gap of an autoregression, and `pairs` counts the pairs of rows at each
    cell of a banded matrix or each lag of a Toeplitz one. `span` is the greatest lag of all.
    """

    block: Merged
    span: Merged
    gaps: Floats
    least_gap: Merged
    divisor: Merged
    pairs: Floats
    sample: Sample


def survey_shard(shard: Shard, models: Models, draft: ResidualPart) -> list[Survey]:
    """Check the times of a shard's series and summarize them, with a sample of residuals, for each sample of the batch.

    `draft` is the residual structure with its levels, and a process that reaches at least as far as the final one.
    """
    chunks = shard.chunks(min(_CHUNK_ROWS, chunk_rows(models.first)))
    return total(_survey_chunk(chunk, models, draft, sampled=not place) for place, chunk in enumerate(chunks))


def _survey_chunk(chunk: Shard, models: Models, draft: ResidualPart, sampled: bool) -> list[Survey]:
    """Check the times of a chunk's series, and return a summary of their gaps and pairs for each sample of the batch.

    With `sampled`, the summaries also have least-squares residuals for the starting values.
    """
    spec = models.first.spec.residuals
    assert spec
    occasions = Occasions.of(chunk.table, chunk.tree.starts[-1], spec, draft.times, draft.by)
    occasions.check(chunk.table, spec, models.first.structure.path_keys)
    sample = _sample(chunk, models, occasions) if sampled else _NO_SAMPLE
    spans = pairwise(chunk.starts.tolist())
    return [_survey(occasions.between(start, stop), draft, sample[start:stop][:_CHUNK_ROWS]) for start, stop in spans]


def _survey(occasions: Occasions, draft: ResidualPart, sample: Sample) -> Survey:
    """Summarize one sample's times by the value of `by`: the largest block, the gaps, and the pairs of times that
    occur.

    `draft` is the residual structure so far. The `sample` of residuals is passed on as it is.
    """
    process = draft.processes[0]
    count = len(draft.processes)
    firsts, sizes, _ = cut(occasions, process)
    block = np.zeros(count, np.int64)
    least_gap = np.full(count, np.inf)
    np.maximum.at(block, occasions.by[firsts], sizes)
    by = occasions.by[~occasions.opening]
    gaps = occasions.gaps[~occasions.opening]
    np.minimum.at(least_gap, by, gaps)
    divisor = (least_gap == 1).astype(np.int64)
    if isinstance(process, Autoregressive) and not divisor.all():
        np.gcd.at(divisor, by, gaps.astype(np.int64))
    span = (occasions.times[occasions.starts[1:] - 1] - occasions.times[occasions.starts[:-1]]).max()
    return Survey(
        Merged(block, np.maximum),
        Merged(span, np.maximum),
        np.array([np.bincount(by, minlength=count), sum_by(by, np.log(gaps), count)]),
        Merged(least_gap, np.minimum),
        Merged(divisor, np.gcd),
        _count_pairs(occasions, process, count),
        sample,
    )


_NO_SAMPLE = Sample(np.zeros(0), np.zeros(0), np.zeros(0, np.int64), np.zeros(0, bool))


def _sample(chunk: Shard, models: Models, occasions: Occasions) -> Sample:
    """Return a chunk's least-squares residuals in the order of time, scaled by the roots of any precision weights.

    The internal response already has the least-squares fit taken out.
    """
    rows = rows_of(chunk, models)
    residuals = rows.y
    if models.first.spec.weight_kind == "precision":
        residuals = residuals * np.sqrt(rows.weights.at(rows.tree.depth, rows.tree))
    return Sample(residuals[occasions.order], occasions.times, occasions.by, occasions.opening)


def _count_pairs(occasions: Occasions, process: Process, count: int) -> Floats:
    """Count the pairs of rows within a series that bear on each covariance, for each of the `count` values of `by`.

    The result is (count, times²) for a banded process, (count, lags) for a Toeplitz one, and empty for the others.
    """
    if not isinstance(process, Banded | Toeplitz):
        return np.zeros((count, 0))
    size = len(process.labels) ** 2 if isinstance(process, Banded) else process.order + 1
    times = occasions.times
    pairs = np.zeros(count * size)
    for first, second in pairs_within(times, occasions.opening, process.reach):
        keys = process.keys(times[first], times[second]).astype(np.int64)
        pairs += np.bincount(occasions.by[first] * size + keys, minlength=len(pairs))
    return pairs.reshape(count, size)


def pairs_within(times: Floats, opening: Mask, reach: float) -> Iterator[tuple[Ints, Ints]]:
    """Yield the indices (earlier, later) of the pairs of rows that lie 0, 1, 2, … rows apart within a series.

    Rows are in the order of `times`, and `opening` marks the first of each series. Pairs more than `reach` apart in
    time are left out.
    """
    ended = np.append(opening, True)
    first = second = np.arange(len(times))
    while len(first):
        yield first, second
        going = ~ended[second + 1]
        first = first[going]
        second = second[going] + 1
        near = times[second] - times[first] <= reach
        first = first[near]
        second = second[near]
