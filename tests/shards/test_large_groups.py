"""A model whose top-level groups span the shards must give what whole groups give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import nestmix
from nestmix.execution.executor import InlineExecutor
from nestmix.results.folder import Folder
from nestmix.run.save_shards import save_shards
from nestmix.shards import large_groups
from nestmix.spec.loading import load_spec
from support import assert_same_fit, nested_frame, write_spec

FRAME = nested_frame(4, (5, 4, 3), 6).assign(w=lambda own: 1 + own.n / 4)
FRAME.loc[::50, "x"] = np.nan


def too_large(patch, rows):
    patch.setattr(large_groups, "bytes_to_sort", lambda largest, columns: 10**15 * (largest > rows))


@pytest.mark.parametrize(
    ("spec", "rows", "shared"),
    [
        ({"formula": "y ~ x + (1 + x | a) + (1 | a:b)", "df": "satterthwaite"}, 60, 1),
        ({"formula": "y ~ x + z + (1 | a) + (1 | b) + (1 | c)", "method": "ml"}, 15, 2),
        ({"formula": "y ~ x + (1 + x || a)", "weights": {"kind": "precision", "columns": {"observation": "w"}}}, 1, 1),
        ({"formula": "y ~ x + (1 | a/b)", "center": {"grand": "x"}}, 1, 2),
        ({"formula": "y ~ x + (1 | a/b)", "df": "kenward-roger", "optimizer": {"crossed": "iterative"}}, 60, 1),
        ({"formula": "y ~ x + (1 | a)", "interval": "profile"}, 1, 1),
    ],
)
def test_split_groups_change_nothing(spec, rows, shared, monkeypatch):
    whole, splits, split_top = nestmix.fit(spec, FRAME, shards=3), [], large_groups.Structure.with_top_split
    too_large(monkeypatch, rows)
    monkeypatch.setattr(large_groups.Structure, "with_top_split", lambda own: splits.append(1) or split_top(own))
    split = nestmix.fit(spec, FRAME, shards=3)
    assert len(splits) == shared
    assert_same_fit(whole, split)
    for table in ("groups", "icc", "fit", "estimates"):
        first, second = (
            getattr(own, table).to_pandas().filter(regex="^(?!rounds|iterations|p_value)") for own in (whole, split)
        )
        assert_frame_equal(first, second, rtol=1e-4)
    first, second = (own.predict(FRAME, ["eta", "reffects", "reses"]) for own in (whole, split))
    assert first.schema == second.schema
    assert_allclose(first.to_pandas().astype(float), second.to_pandas().astype(float), atol=1e-5)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"vce": {"type": "cr2"}}, "cr2.*whole in one process.*vce.type: robust"),
        ({"formula": "binary ~ x + (1 | a/b)", "family": "bernoulli"}, "Under quadrature.*whole.*method: laplace"),
        ({"residuals": {"structure": "exchangeable"}}, "With 'residuals'.*whole in one process"),
    ],
)
def test_a_group_that_must_be_whole_is_refused_with_the_reason(change, reason, monkeypatch):
    too_large(monkeypatch, 50)
    with pytest.raises(nestmix.NestmixError, match=reason):
        nestmix.fit({"formula": "y ~ x + (1 | a/b)"} | change, FRAME, shards=3)


def test_shards_are_not_saved_with_a_group_too_large_to_sort(tmp_path, monkeypatch):
    too_large(monkeypatch, 50)
    spec = load_spec(write_spec(tmp_path, FRAME, formula="y ~ x + (1 | a/b)"))
    with pytest.raises(nestmix.NestmixError, match="In saved shards, a group must be whole"):
        save_shards(InlineExecutor(10**9), spec, Folder(str(tmp_path / "shards")), False, None, False)
