"""Sharding reads the keys two or three times. Columns that are slow to read are read once, if there is room."""

from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

from nestmix.execution.executor import Executor
from nestmix.readers.formats import format_by_name
from nestmix.readers.source import Source
from nestmix.shards.derived_columns import read_columns
from nestmix.shards.sample import Sample
from nestmix.spec import expressions

# Fewer rows make one shard, for which no keys are counted.
_FEWEST_ROWS = 40_000
_BYTES_OF_TEXT = 32


def with_columns_kept(executor: Executor, source: Source, sample: Sample, keys: Collection[str]) -> Source:
    """The source with some columns held in memory, if they fit.

    For files that must be fetched or parsed, these are all that the sample reads, or else the keys. For other files
    they are the text keys.
    """
    if not source.files or source.sharded_by or source.rows < _FEWEST_ROWS:
        return source
    types = dict(zip(source.schema.names, source.schema.types, strict=True))
    used = [name for tree in sample.trees for name in expressions.columns_of(tree)]
    everything, grouping = (
        [name for name in sample.derivation.needed_for(names)[1] if name in types] for names in (used, keys)
    )
    slow = source.files[0].origin or format_by_name(source.files[0].path) not in ("parquet", "arrow", None)
    text_keys = [name for name in grouping if types[name] == pa.string()]
    choices = [everything, grouping] if slow else [text_keys]
    for names in choices:
        size = source.rows * sum(_BYTES_OF_TEXT if types[name] == pa.string() else 8 for name in names)
        if 0 < size <= executor.threads * executor.task_memory // 8:
            return replace(source, kept=executor.keep(read_columns(source, names)))
    return source
