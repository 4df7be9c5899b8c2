"""Where a batch gets its rows: from the data, for one subset at a time, or from a table that a task holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from nestmix.arrays import Ints, offsets_of
from nestmix.errors import DataError
from nestmix.execution.executor import Executor
from nestmix.execution.parts import identity
from nestmix.readers.frames import TablePiece
from nestmix.readers.source import Source, working_type
from nestmix.run.plan import Job
from nestmix.run.subsets import Subsets
from nestmix.shards.derived_columns import Derivation, read_tables
from nestmix.shards.sample import Sample
from nestmix.shards.sharding import Sharded, shard_data
from nestmix.shards.shuffle import concatenate
from nestmix.shards.stacking import stack_samples
from nestmix.shards.survey_design import SurveyDesign, needs_design, survey_design
from nestmix.shards.tree import ranges
from nestmix.spec.schema import Spec

Filter = Callable[[pa.Table], pa.Table]


class Samples(ABC):
    """The rows of some subsets, which go by their places among `subsets`. `source` has the data's labels and orders."""

    def __init__(self, source: Source, subsets: Subsets) -> None:
        self.source, self.subsets = source, subsets

    @abstractmethod
    def sharded(self, executor: Executor, job: Job, places: Ints) -> Sharded: ...

    @abstractmethod
    def rows_of(self, places: Ints) -> tuple[Source, Filter]:
        """Data that have these subsets' rows before any is dropped, and what picks them out."""

    def survey_designs(
        self, executor: Executor, spec: Spec, places: Ints, sharded: Sharded
    ) -> list[SurveyDesign | None]:
        designs: list[SurveyDesign | None] = [None] * len(places)
        if not needs_design(spec, dropped=1):
            return designs
        keys = sharded.structure.levels[0].keys
        for index, dropped in enumerate(sharded.dropped):
            if needs_design(spec, dropped.total):
                source, rows = self.rows_of(places[index : index + 1])
                designs[index] = survey_design(executor, source, spec, keys, rows, dropped.total)
        return designs


class LargeSample(Samples):
    """One subset, which all the workers read and shard."""

    def sharded(self, executor: Executor, job: Job, places: Ints) -> Sharded:
        return shard_data(executor, self.source, job.spec, job.shards, self.rows_of(places)[1])

    def rows_of(self, places: Ints) -> tuple[Source, Filter]:
        return self.source, self.subsets[0] if self.subsets.labels.num_columns else identity


class SmallSamples(Samples):
    """`table` has the rows of one subset after another, `sizes` in number. `source` describes where they came from."""

    def __init__(self, table: pa.Table, sizes: Ints, source: Source, subsets: Subsets) -> None:
        schema = pa.schema((field.name, working_type(field.type)) for field in table.schema)
        super().__init__(replace(source, schema=schema), subsets)
        self._table = table
        self._starts = offsets_of(sizes)

    def sharded(self, executor: Executor, job: Job, places: Ints) -> Sharded:
        spec = job.spec
        source = self.rows_of(places)[0]
        sample = Sample.of(spec, Derivation.of(spec, source.labels))
        if not source.rows:
            raise DataError("The data have no rows.")
        numbered = bool(spec.replicates and spec.replicates.columns is not None)
        tables = read_tables(executor, source, sample.derivation, sample.trees, numbered)
        table = concatenate(executor.map(identity, tables))
        return stack_samples(table, np.diff(self._starts)[places], spec, sample)

    def rows_of(self, places: Ints) -> tuple[Source, Filter]:
        firsts = self._starts[places]
        sizes = self._starts[places + 1] - self._starts[places]
        if (np.diff(places) == 1).all():
            table = self._table.slice(firsts[0], sizes.sum())
        else:
            table = self._table.take(ranges(firsts, sizes))
        return replace(self.source, pieces=(TablePiece(table),)), identity
