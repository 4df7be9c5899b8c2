"""Files with very many columns."""

import pyarrow as pa
import pyarrow.parquet as pq

from readers.reading import columns, opened


def test_a_header_may_be_longer_than_the_sample(tmp_path):
    others = [f"{'marker' * 100}{number}" for number in range(2000)]
    lines = ["A title", ",".join(["y", *others, "g"]), *(",".join([y, *["0"] * 2000, "7"]) for y in "123")]
    (tmp_path / "d.csv").write_text("\n".join(lines))
    assert len(lines[1]) > 2**20
    assert columns(opened(tmp_path / "d.csv", ["y", "g"]), "y", "g") == {"y": [1, 2, 3], "g": [7, 7, 7]}


class CountedName(str):
    looks = 0

    def __iter__(self):
        CountedName.looks += 1
        return super().__iter__()


def test_each_wanted_name_is_looked_at_a_few_times(tmp_path):
    names = [f"r{number}" for number in range(200)]
    pq.write_table(
        pa.table({name: [1.0] for name in [*names, *(f"other{name}" for name in names)]}), tmp_path / "d.parquet"
    )
    assert opened(tmp_path / "d.parquet", list(map(CountedName, names))).select(names).names == names
    assert 0 < CountedName.looks <= 3 * len(names)
