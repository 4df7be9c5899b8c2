"""Mistakes and hard data: the right answer, or our own error with the cause."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nestmix
from support import assert_same_fit, errors, estimates, nested_frame, statistics

FRAME = nested_frame(7, (20, 3), 4, slope=1)
FRAME = FRAME.assign(row=np.arange(len(FRAME)), twin=FRAME.a.astype(str), one=1, many=np.arange(len(FRAME)) % 200)
MODELS = [
    {"formula": "y ~ x + z + (1 + x | a) + (1 | b)"},
    {"formula": "binary ~ x + z + (1 + x | a)", "family": "bernoulli"},
]
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"formula": "y ~ postive + (1 | a)"}, "no column 'postive'. Did you mean 'positive'"),
        ({"formula": "y ~ x", "famly": "gamma"}, "Did you mean 'family'"),
        ({"formula": "y ~ x + (1 | a)", "where": "x > 100"}, "No rows are left.*'where' left out"),
        ({"formula": "y ~ log(binary) + (1 | a)"}, r"'log\(binary\)' has infinite values"),
        ({"formula": "one ~ x + (1 | a)"}, "'one' is constant"),
        ({"formula": "one ~ x + (1 | a)", "family": "bernoulli"}, "'one' is constant"),
        ({"formula": "I(2 * x) ~ x + (1 | a)"}, "fits .* exactly"),
        ({"formula": "a ~ x + (1 | a)"}, "no residual variance"),
        ({"formula": "twin ~ x"}, "'twin' must be numeric"),
        ({"formula": "y ~ x + (1 | one)"}, "'one' has only one group"),
        ({"formula": "y ~ x + (1 | row)"}, "Every group of 'row' has one row"),
        ({"formula": "y ~ x + (1 | a) + (1 | twin)"}, "'a' and 'twin' are the same grouping"),
        ({"formula": "y ~ x + (1 | b) + (1 | a) + (1 | twin) + (1 | many)"}, "same grouping"),
        ({"formula": "y ~ x + (1 | a) + (1 + x | a)"}, "twice"),
        ({"formula": "y ~ x + (C(many) | a)"}, "200 columns, and the limit is 50"),
        ({"formula": "y ~ x + (C(b) | a)", "where": "b < 30"}, "465 variance parameters; the limit is 250"),
        ({"formula": "y ~ C(row) + (1 | a)"}, "exactly|only .* row"),
        ({"formula": "y ~ C(many):C(b) + (1 | a)"}, "the limit is 2,000"),
        ({"formula": "y ~ x + __import__('os').getcwd()"}, "Cannot read|not allowed"),
        ({"formula": "y ~ x", "where": "open('f').read()"}, "not allowed"),
        ({"formula": "y ~ x", "where": "twin > 3"}, "Cannot compare"),
    ],
)
def test_a_mistake_is_named(spec, message):
    with pytest.raises(nestmix.NestmixError, match=message):
        nestmix.fit(spec, FRAME)


def test_an_id_as_a_fixed_factor_is_counted_first():
    frame = nested_frame(0, (400,), 5).assign(id=lambda own: np.arange(len(own)))
    with pytest.raises(nestmix.DataError, match=r"more than 1,000 levels.*\(1 \| id\)"):
        nestmix.fit({"formula": "y ~ C(id)"}, frame)


def test_numbers_stored_as_text_do_not_become_a_factor():
    with pytest.raises(nestmix.DataError, match="stored as text, because of 'n/a'"):
        nestmix.fit({"formula": "y ~ t"}, FRAME.assign(t=["n/a", *FRAME.many.astype(str)[1:]]))


def test_a_variance_that_the_fixed_part_absorbs_is_flagged():
    result = nestmix.fit({"formula": "y ~ x + C(a) + (1 | a)"}, FRAME)
    assert errors(result)["var(Intercept|a)"] is None
    assert "Not identified" in statistics(result)["notes"]


@pytest.mark.parametrize("spec", MODELS)
@seeded
@given(
    seed=st.integers(0, 2**31), shards=st.integers(1, 9), kind=st.sampled_from(["int", "text", "dictionary", "date"])
)
def test_row_order_labels_and_shards_change_nothing(spec, seed, shards, kind):
    rng = np.random.default_rng(seed)
    table = pa.table(FRAME.iloc[rng.permutation(len(FRAME))])
    for key in "ab":
        labels = pa.array(rng.permutation(10_000)[table[key]], pa.int32())
        labels = labels.cast({"int": pa.int16(), "date": pa.date32()}.get(kind, pa.string()))
        table = table.set_column(
            table.schema.get_field_index(key), key, labels.dictionary_encode() if kind == "dictionary" else labels
        )
    result = nestmix.fit(spec, table, shards=shards)
    assert_same_fit(nestmix.fit(spec, FRAME), result)
    assert result.effects("a")["a"].type == table["a"].type


@pytest.mark.parametrize("spec", MODELS)
@seeded
@given(scale=st.sampled_from([1e-7, 1.0, 1e7]), shift=st.sampled_from([0, 2000, -1e5]))
def test_a_covariates_units_change_only_the_units_of_the_answer(spec, scale, shift):
    plain, moved = nestmix.fit(spec, FRAME), nestmix.fit(spec, FRAME.assign(x=(FRAME.x + shift) * scale))
    assert statistics(moved)["wald_chi2"] == pytest.approx(statistics(plain)["wald_chi2"], rel=1e-6)
    assert not statistics(moved)["boundary"]
    for name, power in {"x": 1, "z": 0, "var(x|a)": 2}.items():
        assert estimates(moved)[name] * scale**power == pytest.approx(estimates(plain)[name], rel=1e-6)
        assert errors(moved)[name] * scale**power == pytest.approx(errors(plain)[name], rel=1e-5)


def test_a_response_near_a_billion_changes_only_the_intercept():
    plain, moved = (nestmix.fit(MODELS[0], FRAME.assign(y=FRAME.y + shift)) for shift in (0, 1e9))
    assert estimates(moved) | {"Intercept": estimates(moved)["Intercept"] - 1e9} == pytest.approx(
        estimates(plain), abs=1e-6
    )


def test_powers_of_a_year_are_not_taken_for_collinear():
    frame = FRAME.assign(year=1990 + FRAME.many % 30)
    raw = nestmix.fit({"formula": "y ~ year + I(year**2) + I(year**3) + (1 | a)", "method": "ml"}, frame)
    orthogonal = nestmix.fit({"formula": "y ~ poly(year, 3) + (1 | a)", "method": "ml"}, frame)
    for key in ("log_likelihood", "wald_chi2", "wald_df"):
        assert statistics(raw)[key] == pytest.approx(statistics(orthogonal)[key], rel=1e-6)
