"""Work that must not grow with the square of a count. Calls are counted, and nothing is timed."""

import numpy as np
import pandas as pd
import pytest

import nestmix
from nestmix.readers.text.delimited import Block
from nestmix.shards.derived_columns import Derivation
from nestmix.spec import expressions
from support import estimates, nested_frame

FRAME = nested_frame(4, (12, 2))[["a", "x", "y"]]


def calls_of(monkeypatch, owner, name, action):
    calls, original = [], getattr(owner, name)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda *arguments: calls.append(None) or original(*arguments))
        action()
    return len(calls)


def with_values(count):
    return FRAME.assign(**{f"p{value}": FRAME.x + np.roll(FRAME.y, value + 1) for value in range(count)})


def test_each_plausible_value_is_chosen_a_fixed_number_of_times(monkeypatch):
    spec = {"formula": "y ~ v + (1 | a)", "plausible_values": {"v": "p*"}, "center": {"grand": ["v"]}}
    few, many = (
        calls_of(monkeypatch, Derivation, "choose", lambda count=count: nestmix.fit(spec, with_values(count)))
        for count in (4, 16)
    )
    assert many < 5 * few


def test_later_plausible_values_are_centred_as_the_first_is():
    frame, names = with_values(3), ["p0", "p1", "p2"]
    spec = {"formula": "y ~ v + (1 | a)", "plausible_values": {"v": names}}
    overall = frame.assign(**(frame[names] - frame[names].to_numpy().mean()))
    within = frame.assign(**(frame[names] - frame.groupby("a")[names].transform("mean")))
    for center, by_hand in [({"grand": ["v"]}, overall), ({"group": {"a": ["v"]}}, within)]:
        expected = estimates(nestmix.fit(spec, by_hand))
        assert estimates(nestmix.fit(spec | {"center": center}, frame)) == pytest.approx(expected, rel=1e-6)


def test_each_derived_column_is_looked_at_a_fixed_number_of_times(monkeypatch):
    def fit(count):
        derive = {"d0": "x"} | {f"d{step}": f"d{step - 1} + 1" for step in range(1, count)}
        nestmix.fit({"formula": f"y ~ d{count - 1} + (1 | a)", "derive": derive}, FRAME)

    few, many = (calls_of(monkeypatch, expressions, "columns_of", lambda count=count: fit(count)) for count in (20, 80))
    assert many < 5 * few


def test_replicate_weights_in_a_csv_file_are_parsed_many_at_a_time(tmp_path, monkeypatch):
    factors = np.random.default_rng(0).choice([0.5, 1.5], (12, 64))[FRAME.a]
    frame = pd.concat([FRAME.assign(w=1.0), pd.DataFrame(factors).add_prefix("r")], axis=1)
    frame.to_csv(tmp_path / "d.csv", index=False)
    replicates = {"method": "fay", "rho": 0.5, "columns": "r*"}
    spec = {"formula": "y ~ x + (1 | a)", "weights": {"columns": {"a": "w"}}, "replicates": replicates}
    assert calls_of(monkeypatch, Block, "load", lambda: nestmix.fit(spec, tmp_path / "d.csv")) < 24
