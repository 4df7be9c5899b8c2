"""Results and data at the URLs of fsspec's own file systems."""

import zipfile

import pytest

import nestmix
from nestmix.errors import StorageError
from support import estimates, nested_frame

FORMULA, FRAME = "y ~ x + (1 | a)", nested_frame()[["y", "x", "a"]]


@pytest.mark.parametrize("scheme", ["file", "local", "memory"])
def test_a_result_goes_to_a_folder_that_does_not_exist_yet(tmp_path, scheme):
    out = f"{scheme}://{tmp_path}/new/folder"
    fitted = nestmix.fit(FORMULA, FRAME, out=out)
    assert estimates(nestmix.load(out)) == estimates(fitted)


def archived(folder, name):
    content = FRAME.to_parquet() if name.endswith("parquet") else FRAME.to_csv(index=False)
    with zipfile.ZipFile(folder / "d.zip", "w") as archive:
        archive.writestr(name, content)
    return f"zip://{name}::file://{folder}/d.zip"


@pytest.mark.parametrize("name", ["d.parquet", "d.csv"])
def test_data_inside_an_archive(tmp_path, name):
    expected = estimates(nestmix.fit(FORMULA, FRAME))
    assert estimates(nestmix.fit(FORMULA, archived(tmp_path, name))) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["d.parquet", "d.csv"])
def test_a_transfer_that_breaks_off_is_a_storage_error(tmp_path, monkeypatch, name):
    def broken(*_):
        raise RuntimeError("the payload is not complete")

    location = archived(tmp_path, name)
    monkeypatch.setattr(zipfile.ZipExtFile, "read", broken)
    with pytest.raises(StorageError, match="the payload is not complete"):
        nestmix.fit(FORMULA, location)
