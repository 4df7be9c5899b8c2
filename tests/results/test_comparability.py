"""Notes where an estimate's name means something else in one by-group than in the others."""

import numpy as np
import pytest

import nestmix
from support import nested_frame

FRAME = nested_frame(3, (30, 3), 5, slope=0)
FRAME = FRAME.assign(h=FRAME.a % 3, f=np.array(list("pqr"))[FRAME.n % 3])
LAST = FRAME.h == 2


def notes(spec, frame):
    found = nestmix.fit(spec | {"by": "h"}, frame).fit["notes"].to_pylist()
    return ["\n".join(line for line in own.splitlines() if line.startswith("Not comparable")) for own in found]


@pytest.mark.parametrize(
    ("spec", "frame", "expected"),
    [
        ({"formula": "y ~ f + (1 | a)"}, FRAME[~LAST | (FRAME.f != "p")], "base level of 'f' is q"),
        ({"formula": "y ~ x + f"}, FRAME[~LAST | (FRAME.f == "r")], "base level of 'f' is r"),
        ({"formula": "y ~ x + (1 + f || a)"}, FRAME[~LAST | (FRAME.f != "p")], "base level of 'f' is q"),
        ({"formula": "y ~ C(f, contr.sum)"}, FRAME[~LAST | (FRAME.f != "q")], "over the levels p, r"),
        ({"formula": "rank ~ x", "family": "ordinal"}, FRAME[~LAST | (FRAME["rank"] != 1)], "categories 0, 2, 3"),
        ({"formula": "y ~ x + z"}, FRAME.assign(z=FRAME.z.where(~LAST, 2 * FRAME.x)), "the effect of z"),
    ],
)
def test_the_odd_by_group_gets_a_note(spec, frame, expected):
    first, second, last = notes(spec, frame)
    assert expected in last and not first and not second


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ({"formula": "y ~ scale(x)"}, "scale(x) takes"),
        ({"formula": "y ~ bs(x, df=4)"}, "knots"),
        ({"formula": "y ~ poly(x, 2)"}, "poly(x, degree=2) takes"),
        ({"formula": "y ~ x", "center": {"grand": "x"}}, "own mean"),
    ],
)
def test_what_every_by_group_learns_for_itself_is_noted_in_all(spec, expected):
    assert all(expected in own for own in notes(spec, FRAME))


@pytest.mark.parametrize(
    ("formula", "absent"),
    [("f * x", "r"), ("0 + f", "p"), ("C(f, contr.treatment('q'))", "p"), ("scale(x, center=1, scale=2)", "p")],
)
def test_names_that_keep_their_meaning_get_no_note(formula, absent):
    assert notes({"formula": f"y ~ {formula}"}, FRAME[~LAST | (FRAME.f != absent)]) == [""] * 3


def test_a_window_without_the_base_level_gets_a_note():
    frame = FRAME[~LAST | (FRAME.f != "p")]
    found = nestmix.fit({"formula": "y ~ f", "rolling": {"time": "h", "window": 1}}, frame).fit["notes"].to_pylist()
    assert ["base level of 'f' is q" in own for own in found] == [False, False, True]
