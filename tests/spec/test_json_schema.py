import json

import jsonschema
import pytest

from nestmix.spec.json_schema import DESCRIPTIONS, SCHEMA_FILE, json_schema

SHIPPED = json.loads(SCHEMA_FILE.read_text())


def test_the_shipped_schema_is_current():
    assert json_schema() == SHIPPED, "run: python -m nestmix.spec.json_schema"


def test_every_key_is_described():
    sections = {"Spec": SHIPPED, **SHIPPED["$defs"]}
    keys = {name: set(section["properties"]) for name, section in sections.items()}
    assert keys == {name: set(described) for name, described in DESCRIPTIONS.items()}


def test_short_forms_are_valid():
    spec = {
        "data": "a.csv",
        "read": {"missing": [-99, "NA"], "sheet": 2},
        "formula": "y ~ x",
        "derive": {"one": 1},
        "random": [{"group": "g", "terms": "x", "covariance": {"fixed": [[1.0], [None, None]]}}],
        "by": "country",
    }
    assert list(jsonschema.Draft202012Validator(SHIPPED).iter_errors(spec)) == []


@pytest.mark.parametrize(
    "change", [{"famly": "poisson"}, {"family": "poison"}, {"vce": {"clustre": "g"}}, {"level": 100}]
)
def test_mistakes_are_invalid(change):
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"formula": "y ~ x", **change}, SHIPPED)
