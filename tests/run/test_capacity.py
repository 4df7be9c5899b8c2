"""A by-group that needs more memory than the run has fails alone, and a later run tries it again."""

import numpy as np
import pytest

import nestmix
from nestmix.inference.whole_clusters import Working
from nestmix.run import by_groups, pipeline
from nestmix.shards import large_groups
from run.test_job_arrays import collected, part
from run.test_resuming import assert_same_tables
from support import nested_frame

FRAME = nested_frame(3, (24, 2), 4, slope=0).assign(land=lambda rows: rows.a % 3)
# The middle by-group has one group of over 100 rows.
FRAME = FRAME.iloc[np.append(np.arange(len(FRAME)), np.resize(np.flatnonzero(FRAME.a == 1), 100))]
SPEC = {"formula": "y ~ x + (1 | a)", "by": "land", "vce": {"type": "cr2"}}


def too_large_to_sort(patch):
    patch.setattr(by_groups, "_most_rows_for_a_task", lambda *arguments: 100)
    patch.setattr("nestmix.shards.sharding._shard_count", lambda *arguments: 2)
    patch.setattr(large_groups, "bytes_to_sort", lambda rows, columns: 10**15 * (rows > 100))


def too_large_in_a_task(patch):
    chunks = Working.chunks

    def with_little_memory(working, *arguments):
        object.__setattr__(working, "memory", 15_000)
        return chunks(working, *arguments)

    patch.setattr(Working, "chunks", with_little_memory)


@pytest.mark.parametrize("limit", [too_large_to_sort, too_large_in_a_task])
def test_it_fails_alone_with_the_reason(limit, tmp_path, monkeypatch):
    expected = nestmix.fit(SPEC, FRAME[FRAME.land != 1])
    limit(monkeypatch)
    result = nestmix.fit(SPEC, FRAME, out=tmp_path)
    assert result.fit["converged"].to_pylist() == [True, False, True]
    assert "Raise --memory" in result.fit["notes"][1].as_py()
    assert_same_tables(result, expected)


@pytest.mark.parametrize("limit", [too_large_to_sort, too_large_in_a_task])
def test_a_resumed_run_fits_it(limit, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        limit(patch)
        patch.setattr(pipeline, "assemble", interrupt)
        nestmix.fit(SPEC, FRAME, out=tmp_path)
    assert_same_tables(nestmix.fit(SPEC, FRAME, out=tmp_path), nestmix.fit(SPEC, FRAME))


@pytest.mark.parametrize("again", [False, True])
def test_collect_has_the_reason_until_the_part_is_run_again(again, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        too_large_to_sort(patch)
        part(SPEC, 1, tmp_path, FRAME)
        part(SPEC, 2, tmp_path, FRAME)
    if again:
        part(SPEC, 2, tmp_path, FRAME)
    fits = collected(tmp_path).fit
    assert fits["converged"].to_pylist() == [True, again, True]
    assert ("must be whole" in fits["notes"][1].as_py()) != again
