"""A manifest with one value changed is either used or refused. It never gives a traceback."""

import contextlib
import json
import random
import warnings

import pytest

import nestmix
from support import nested_frame

FRAME = nested_frame(2, (9, 2)).assign(
    s=lambda rows: [["p", "q", "r"][row % 3] for row in rows.index],
    t=lambda rows: rows.groupby("a").cumcount(),
    odd=lambda rows: rows.a % 2,
    twice=lambda rows: 2 * rows.z,
    sure=lambda rows: rows.binary * (rows.x > 1.2),
)
SPECS = {
    "bases": {"formula": "y ~ poly(x, 2) + s + bs(z, df=4) + (1 + x | a)", "df": "satterthwaite"},
    "centred": {
        "formula": "y ~ x + z + twice + ns(eta, df=2) + scale(n) + (1 | a/b)",
        "center": {"group": {"a": ["x"]}},
    },
    "batch": {"formula": "binary ~ z + sure + (1 | a)", "family": "bernoulli", "by": "s"},
    "series": {"formula": "y ~ x + (1 | a)", "residuals": {"structure": "ar", "time": "t", "by": "odd"}},
}
REMOVED = object()
VALUES = [REMOVED, None, [], {}, "", "q", -1, 0, 99, 1.5, True]
USES = [
    lambda result: result.summary(metric="sd"),
    lambda result: nestmix.table(result).text(),
    lambda result: result.effects("a"),
    lambda result: result.predict(FRAME),
    lambda result: result.contrast(),
    *(lambda result, name=name: result.table(name) for name in ("covariance", "r2", "sample")),
]


def places_in(content, above=()):
    """The path of every value, but of a list's first and last entries only."""
    keys = content if isinstance(content, dict) else ()
    if isinstance(content, list) and content:
        keys = sorted({0, len(content) - 1})
    for key in keys:
        yield (*above, key)
        yield from places_in(content[key], (*above, key))


def mutated(text, place, value):
    manifest = holder = json.loads(text)
    for key in place[:-1]:
        holder = holder[key]
    if value is REMOVED:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value
    return json.dumps(manifest)


def opens(folder):
    try:
        result = nestmix.load(folder)
    except nestmix.NestmixError:
        return False
    for use in USES:
        with contextlib.suppress(nestmix.NestmixError), warnings.catch_warnings(action="ignore"):
            use(result)
    return True


@pytest.mark.parametrize("name", SPECS)
def test_a_changed_value_never_gives_a_traceback(name, tmp_path):
    nestmix.fit(SPECS[name], FRAME, out=tmp_path)
    text = (tmp_path / "manifest.json").read_text()
    assert opens(tmp_path)
    places = [place for place in places_in(json.loads(text)) if place[0] == "fits"]
    chance, refused = random.Random(1), 0
    for place in chance.sample(places, 80):
        (tmp_path / "manifest.json").write_text(mutated(text, place, chance.choice(VALUES)))
        refused += not opens(tmp_path)
    assert refused > 40
