"""Every example in specs/ runs as it stands."""

import runpy
import shutil
from pathlib import Path

import pytest

import nestmix
from support import errors

SPECS = Path(__file__).parents[2] / "specs"
NAMES = sorted(path.name for path in SPECS.glob("*.yaml"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    copy = tmp_path_factory.mktemp("specs")
    for name in NAMES:
        shutil.copy(SPECS / name, copy)
    runpy.run_path(str(SPECS / "make_data.py"))["write_data"](copy / "data")
    return copy


@pytest.mark.parametrize("name", NAMES)
def test_an_example_converges_without_a_warning(folder, name):
    assert (folder / name).read_text().startswith("# ")
    result = nestmix.fit(folder / name)
    assert result.converged
    assert not any(result.fit["boundary"].to_pylist() + result.fit["n_replicates_failed"].to_pylist())
    assert not [note for note in result.notes if "too coarse" in note or "Not identified" in note]
    held = ["var(Intercept|Subject)"] if name == "fixed-covariance.yaml" else []
    assert [parameter for parameter, error in errors(result).items() if error is None] == held
