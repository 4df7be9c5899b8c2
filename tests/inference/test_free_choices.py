"""Nothing that is stored may depend on the signs, or the rotations within equal eigenvalues, that LAPACK chooses."""

import numpy as np
import pandas as pd
import pytest

import nestmix
from support import few_groups_frame

EIGH = np.linalg.eigh


def other_eigh(matrix):
    """The same decomposition, found in the reverse order of the variables, and with every other sign changed."""
    values, vectors = EIGH(matrix[..., ::-1, ::-1])
    return values, vectors[..., ::-1, :] * (-1.0) ** np.arange(values.shape[-1])


@pytest.mark.parametrize(
    ("formula", "keys", "name"),
    [
        ("y ~ x + (1 | a) + (1 | item)", {"df": "satterthwaite"}, "satterthwaite"),
        ("y ~ x + (1 + x | a)", {"df": "kenward-roger"}, "satterthwaite"),
        ("y ~ x + (1 | a)", {"vce": {"type": "cr2"}}, "cr2"),
    ],
)
def test_stored_arrays_are_the_same_under_another_decomposition(formula, keys, name, monkeypatch, tmp_path):
    tables = []
    for number, eigh in enumerate((EIGH, other_eigh)):
        monkeypatch.setattr(np.linalg, "eigh", eigh)
        nestmix.fit(formula, few_groups_frame(), **keys).save(tmp_path / str(number))
        tables.append(np.hstack(pd.read_parquet(tmp_path / str(number) / f"{name}.parquet").iloc[:, -1].tolist()))
    np.testing.assert_allclose(*tables, atol=1e-6 * np.abs(tables[0]).max())
