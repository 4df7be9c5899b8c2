"""Data that are grouped already skip the shuffle, and compact columns change no result."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import nestmix
from nestmix.execution import spilling
from nestmix.execution.place import Place, open_executor
from nestmix.readers.parquet import RowGroups
from nestmix.run.model_data import open_data
from nestmix.shards.sharding import shard_data
from nestmix.spec.loading import load_spec
from servers import when_logged
from support import assert_same_fit, nested_frame

MODEL = {"formula": "y ~ x + (1 | a/b)"}
SKIPPED, SHUFFLED = "The rows are grouped already", "Sharding"


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for module in ("parquet", "many_files"):
        monkeypatch.setattr(f"nestmix.readers.{module}.PIECE_ROWS", 1)


@pytest.fixture(scope="module")
def frame():
    frame = nested_frame(11, (400, 2), rows=3)
    frame.loc[::37, "x"] = None
    frame["a"] = frame.a.astype("Int64").mask(frame.index % 53 == 0)
    return frame


def layouts(frame, layout):
    """Files, and the rows of their row groups."""
    ordered = frame.sort_values("a", kind="stable")
    match layout:
        case "sorted":
            return [ordered], 97
        case "contiguous text":
            return [ordered.assign(a=("id" + (ordered.a * 7919 % 1009).astype("string")))], 97
        case "a group across several pieces":
            return [ordered.assign(a=ordered.a.mask(ordered.a.fillna(0).between(110, 160), 110))], 97
        case "by file":
            return [frame[(frame.a.fillna(0) % 6 == part).to_numpy(bool)] for part in range(6)], 150
    return [pd.concat([ordered.iloc[2:], ordered.iloc[:1], ordered.iloc[40:41]])], 97


@pytest.mark.parametrize(
    ("layout", "line"),
    [
        *((own, SKIPPED) for own in ("sorted", "contiguous text", "a group across several pieces", "by file")),
        ("two rows astray", SHUFFLED),
    ],
)
def test_each_group_is_whole_in_one_shard(frame, layout, line, tmp_path):
    files, rows = layouts(frame, layout)
    for number, part in enumerate(files):
        part.to_parquet(tmp_path / f"{number}.parquet", row_group_size=rows, index=False)
    whole, spec = pd.concat(files), load_spec(MODEL | {"data": str(tmp_path)})
    with open_executor(Place()) as executor, when_logged({line: lambda: None}):
        sharded = shard_data(executor, open_data(executor, spec, None), spec, 3)
        tables = executor.map(lambda shard: shard.table.to_pandas(), sharded.shards)
    kept = whole.dropna(subset=["a", "x"])
    assert len(tables) == 3
    assert sum(table.a.nunique() for table in tables) == kept.a.nunique()
    assert sorted(pd.concat(tables).y) == sorted(kept.y)
    assert sharded.dropped[0].missing == len(whole) - len(kept)


def test_sorted_data_give_the_same_bootstrap(frame, tmp_path):
    spec = MODEL | {"where": "z > -0.5", "replicates": {"method": "bootstrap", "count": 3, "seed": 1}}
    frame.sort_values("a").to_parquet(tmp_path / "rows.parquet", row_group_size=97)
    with when_logged({SKIPPED: lambda: None}):
        in_place = nestmix.fit(spec, tmp_path / "rows.parquet", shards=4)
    assert_same_fit(nestmix.fit(spec, frame), in_place)


def narrow_and_wide(rows):
    rng = np.random.default_rng(3)
    group, level = rng.integers(rows // 20, size=rows), rng.integers(12, size=rows)
    narrow = pa.table(
        {
            "g": group.astype(np.int32),
            "x": rng.normal(size=rows).astype(np.float32),
            "n": rng.integers(-120, 120, rows).astype(np.int8),
            "f": pa.array([f"level {own}" for own in level], mask=rng.random(rows) < 0.01),
            "y": (rng.normal(size=rows // 20)[group] + level / 6 + rng.normal(size=rows)).astype(np.float32),
        }
    )
    kinds = [pa.int64(), pa.float64(), pa.int64(), pa.string(), pa.float64()]
    return narrow, narrow.cast(pa.schema(zip(narrow.schema.names, kinds, strict=True)))


def test_narrow_columns_and_coded_text_fit_as_their_working_types_do(tmp_path):
    narrow, wide = narrow_and_wide(2_000)
    pq.write_table(narrow, tmp_path / "rows.parquet", row_group_size=300)
    draws = {"replicates": {"method": "bootstrap", "count": 3, "seed": 1}, "where": "f != 'level 3'"}
    for formula in ("y ~ x + I(n * n) + f + (1 | g)", "y ~ x + n + f"):
        # A derived column is in its working type, whatever it is made from.
        expected = nestmix.fit({"formula": formula, "derive": {"f": "f"}, **draws}, wide)
        assert_same_fit(expected, nestmix.fit({"formula": formula, **draws}, tmp_path / "rows.parquet", shards=3))


def test_scratch_takes_little_more_than_the_columns_in_their_own_types(tmp_path, monkeypatch):
    def measured(value, stream):
        position = write(value, stream)
        sizes.append(sum(path.stat().st_size for path in scratch.glob("*/*")))
        return position

    narrow, wide = (table.drop_columns("f") for table in narrow_and_wide(420_000))
    pq.write_table(narrow, tmp_path / "rows.parquet", row_group_size=60_000)
    (scratch := tmp_path / "scratch").mkdir()
    sizes, write, spec = [], spilling._write, {"formula": "y ~ x + n + (1 | g)"}
    expected = nestmix.fit(spec, wide)
    monkeypatch.setattr(spilling.Store, "reserve", lambda *_: False)
    monkeypatch.setattr(spilling, "_write", measured)
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    monkeypatch.setattr("nestmix.execution.resources.usable_cores", lambda: 1)
    assert_same_fit(expected, nestmix.fit(spec, tmp_path / "rows.parquet", shards=5))
    assert narrow.nbytes < max(sizes) < 1.2 * narrow.nbytes


def test_text_keys_are_read_once(frame, tmp_path, monkeypatch):
    def load(self, file, schema):
        read.extend(schema.names)
        return plain(self, file, schema)

    named, read, plain = frame.assign(a="id" + frame.a.astype("string")), [], RowGroups.load
    named.to_parquet(tmp_path / "rows.parquet", row_group_size=1_000)
    monkeypatch.setattr("nestmix.shards.kept_columns._FEWEST_ROWS", 0)
    monkeypatch.setattr(RowGroups, "load", load)
    assert_same_fit(nestmix.fit(MODEL, named), nestmix.fit(MODEL, tmp_path / "rows.parquet", shards=3))
    assert sorted(read) == sorted(["a", "b", "x", "y"] * 3)
