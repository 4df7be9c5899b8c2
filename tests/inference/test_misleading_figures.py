"""Figures that are right but mislead get a note, and ordinary fits get none."""

import numpy as np
import pandas as pd
import pytest

import nestmix
from support import nested_frame, statistics

RNG, GROUP = np.random.default_rng(3), np.repeat(np.arange(40), 10)
FRAME = pd.DataFrame({"g": GROUP, "psu": GROUP // 2, "x": RNG.normal(size=400), "level2": RNG.normal(size=40)[GROUP]})
FRAME = FRAME.assign(y=RNG.normal(size=40)[GROUP] + RNG.normal(size=400), w=RNG.uniform(0.5, 1.5, 400), copies=5)
FRAME = FRAME.assign(only=1.0 * (GROUP == 0), slope=FRAME.x * (GROUP == 1), hit=1 * (FRAME.y > 0), wg=1 + GROUP % 3)
ROBUST = {"vce": {"type": "robust"}}


def notes(phrase, spec, frame=FRAME, **options):
    return [note for note in nestmix.fit(spec, frame, **options).notes if phrase in note]


@pytest.mark.parametrize(
    "options",
    [
        ROBUST,
        {"vce": {"cluster": "psu"}},
        {"weights": {"columns": {"observation": "w", "g": "wg"}, "conditional": True}},
        {"replicates": {"method": "jackknife", "cluster": "psu"}},
        {"replicates": {"method": "bootstrap", "count": 10, "seed": 1}},
    ],
)
def test_a_coefficient_that_rests_on_one_cluster_is_named(options):
    (note,) = notes("rest on", {"formula": "y ~ x + level2 + only + slope + (1 | g)"} | options, shards=3)
    assert "only (1." in note and "slope (1." in note
    assert "level2" not in note and "x (" not in note
    assert not notes("rest on", {"formula": "y ~ x + level2 + (1 | g)"} | options)


def test_the_effective_number_is_that_of_a_difference_of_means():
    shares = np.r_[np.full(3, 1 / 3**2), np.full(37, 1 / 37**2)]
    (note,) = notes("rest on", {"formula": "y ~ I(g < 3)", "vce": {"cluster": "g"}}, shards=4)
    assert f"({shares.sum() ** 2 / (shares @ shares):.1f})" in note


def test_generalized_models_are_checked_and_model_based_errors_are_not():
    assert notes("slope (1.", {"formula": "hit ~ slope + (1 | g)", "family": "bernoulli"} | ROBUST)
    assert not notes("rest on", {"formula": "y ~ only + (1 | g)"})


def test_copies_of_a_cluster_count():
    weights = {"kind": "frequency", "columns": {"g": "copies"}}
    assert not notes("rest on", {"formula": "y ~ only + (1 | g)", "weights": weights} | ROBUST)


@pytest.mark.parametrize(
    ("weight", "options", "noted"),
    [
        ("500 * w", {}, True),
        ("w / 500", {}, True),
        ("ifelse(g % 4 == 0, 3.4, 0.2)", {}, True),
        ("w", {}, False),
        ("500 * w", {"scale": "size"}, False),
        ("copies", {"kind": "frequency"}, False),
        ("4 * w", {"columns": {"observation": "v", "g": "wg"}, "conditional": True}, False),
    ],
)
def test_an_overall_weight_on_the_rows_alone(weight, options, noted):
    weights = {"columns": {"observation": "v"}} | options
    spec = {"formula": "y ~ x + (1 | g)", "derive": {"v": weight}, "weights": weights}
    assert bool(notes("Only the rows", spec)) == noted


def test_the_icc_under_precision_weights_names_their_unit():
    spec = {"formula": "y ~ x + (1 | g)", "weights": {"kind": "precision", "columns": {"observation": "w"}}}
    (note,) = notes("weight of 1", spec)
    assert f"{FRAME.w.mean():.4g}" in note
    assert not notes("weight of 1", {"formula": spec["formula"]})


def test_the_note_on_a_row_weight_gives_its_mean():
    frame = nested_frame().assign(w=lambda own: 100.0 * own.n)
    result = nestmix.fit({"formula": "y ~ x + (1 | a)", "weights": {"columns": {"observation": "w"}}}, frame)
    assert f"'w' (mean {frame.w.mean():.4g})" in statistics(result)["notes"]


def test_a_singular_fit_is_not_called_perfectly_correlated():
    """Every group has the same noise, and its third effect is the sum of the other two."""
    rng = np.random.default_rng(1)
    x, z, noise = rng.normal(size=(3, 1, 8))
    first, second = rng.normal(size=(2, 20, 1))
    y = first + second * x + (first + second) * z + noise
    columns = {"g": np.repeat(np.arange(20), 8), "x": np.tile(x[0], 20), "z": np.tile(z[0], 20), "y": y.ravel()}
    notes = " ".join(nestmix.fit("y ~ x + z + (1 + x + z | g)", pd.DataFrame(columns)).notes)
    assert "singular, of rank 2 of 3: one effect is a combination" in notes and "perfectly" not in notes


def test_equal_weights_are_not_blamed_for_unequal_clusters():
    cluster = np.repeat(np.arange(12), [60, 60] + [3] * 10)
    frame = pd.DataFrame({"psu": cluster, "w": 30.0, "y": np.random.default_rng(0).normal(size=len(cluster))})
    result = nestmix.fit("y ~ 1", frame, weights={"columns": {"observation": "w"}}, vce={"cluster": "psu"})
    assert any(
        "differ so much in size or total weight that the 12 clusters count as about 3" in n for n in result.notes
    )
