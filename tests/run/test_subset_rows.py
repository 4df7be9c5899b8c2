"""Each subset gets its own rows in their order, however they lie in the data, and the data are decoded once."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import nestmix
from nestmix.execution.executor import InlineExecutor
from nestmix.execution.parts import identity, spread
from nestmix.readers.parquet import RowGroups
from nestmix.run.subset_rows import SubsetRows
from nestmix.run.subsets import find_subsets
from nestmix.spec.loading import load_spec


@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled"])
@pytest.mark.parametrize("rolling", [None, {"time": "t", "window": 3, "step": 2}])
def test_dealt_rows_are_those_that_a_filter_keeps(order, rolling):
    rng, rows = np.random.default_rng(3), 400
    dose = np.sort(rng.choice([-0.0, 0.0, 1.5, 7.0, np.nan], rows))
    site = pa.array(np.sort(rng.choice(["a", "b", ""], rows)), mask=rng.random(rows) < 0.05)
    table = pa.table({"dose": dose, "site": site, "t": rng.integers(0, 9, rows), "row": np.arange(rows)})
    table = table.take({"sorted": np.arange(rows), "reversed": np.arange(rows)[::-1]}.get(order, rng.permutation(rows)))
    pieces = spread([table.slice(0, 130), table.slice(130, 0), table.slice(130, 1), table.slice(131)])
    executor = InlineExecutor(10**8)
    subsets, notes = find_subsets(
        executor, pieces, load_spec({"formula": "y ~ 1", "by": ["dose", "site"], "rolling": rolling})
    )
    unplaced = np.isnan(dose) | site.is_null().to_numpy(False)
    assert notes[0].startswith(f"{unplaced.sum()} row(s)")
    wanted = subsets.take(np.delete(np.arange(len(subsets)), 1))
    dealt = SubsetRows.deal(executor, pieces, wanted, 90)
    for run in dealt.runs(wanted.rows, 90, 3):
        ((found, sizes),) = executor.map(identity, (dealt.of(run),))
        expected = [wanted[place](table)["row"].to_pylist() for place in run]
        assert sizes.tolist() == list(map(len, expected)) == wanted.rows[run].tolist()
        for own, other in zip(np.split(found["row"].to_numpy(), np.cumsum(sizes)[:-1]), expected, strict=True):
            assert sorted(own) == sorted(other) if rolling else own.tolist() == other


@pytest.mark.parametrize("more", [{}, {"replicates": {"method": "brr", "columns": "w?"}}])
def test_a_batch_decodes_each_column_once(tmp_path, monkeypatch, more):
    rng, decoded, load = np.random.default_rng(1), [], RowGroups.load
    columns = {name: rng.random(200) + 1 for name in ("y", "x", "w1", "w2")}
    pq.write_table(pa.table(columns | {"land": np.arange(200) % 20}), tmp_path / "rows.parquet")
    monkeypatch.setattr(RowGroups, "load", lambda *arguments: decoded.extend(arguments[2].names) or load(*arguments))
    nestmix.fit({"formula": "y ~ x", "by": "land"} | more, tmp_path / "rows.parquet", out=tmp_path / "out")
    assert sorted(decoded) == sorted(["y", "x", "land", *["w1", "w2"] * bool(more)])
