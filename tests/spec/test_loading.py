import contextlib

import pytest
from hypothesis import given

from nestmix.errors import SpecError
from nestmix.spec.loading import load_spec
from nestmix.spec.schema import Spec
from nestmix.spec.yaml_text import parse_yaml
from spec.fuzzing import seeded, texts

START = "data: a.csv\nformula: y ~ é + (1 | g)\n"


@pytest.fixture
def loaded(tmp_path):
    def load(content):
        (tmp_path / "m.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_spec(tmp_path / "m.yaml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_encodings_and_line_ends(loaded, tmp_path, encoding, line_end):
    spec = loaded((START + "vce:\n\u00a0 type: robust\n").replace("\n", line_end).encode(encoding))
    assert (spec.data, spec.formula, spec.vce.type) == ((str(tmp_path / "a.csv"),), "y ~ é + (1 | g)", "robust")


def test_scalars_follow_yaml_1_2(loaded):
    spec = loaded(START + "by: [no, on, 007]\nderive: {off: yes}\noptimizer: {tolerance: 1e-8}\nlr_test: no\n")
    assert spec.by == ("no", "on", "007")
    assert spec.derive == {"off": "yes"}
    assert spec.optimizer.tolerance == 1e-8
    assert spec.lr_test is False


def test_anchors_and_merges():
    content, _ = parse_yaml("- &a {x: 1, y: 2}\n- &b {x: 3, z: 4}\n- {<<: [*a, *b], y: 5}", "text")
    assert content[2] == {"x": 1, "y": 5, "z": 4}


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12))
MISTAKES = {
    "famly: poisson": "line 3: unknown key 'famly'. Did you mean 'family'",
    "vce:\n  type: robust\n  clustr: g": "line 5: unknown key 'vce.clustr'. Did you mean 'cluster'",
    "random:\n  - group: g\n    covarince: identity": "line 5: unknown key 'random.0.covarince'.*'covariance'",
    "strata: s": "belongs under 'vce' or 'replicates'",
    "vce:\n  level: 90": "belongs at the top level",
    "family: poison": "line 3: 'family' is 'poison'.*Did you mean 'poisson'",
    "random: [{group: g, covariance: {fixed: [[1, 2, 3]]}}]": "lower triangle",
    "random: [{terms: x}]": "'random.0.group' is required",
    "optimizer: {iterations: true}": "is true, not a number",
    "offset: 2020": "put quotes around it",
    "level: 1e999": "finite",
    "level: 90\nlevel: 95": "line 4: the key 'level' is repeated from line 3",
    "vce:\n\ttype: robust": "line 4.*spaces, not tabs",
    'where: "C:\\data"': "Windows path",
    'where: "\\UFFFFFFFF"': "not valid YAML",
    "where: a\x01": "line 3: the control character",
    "where: !!python/object/apply:os.getcwd []": "tag .* is not allowed",
    "---\nlevel: 90": "one spec in a file",
    "by: &self [*self]": "aliases expand",
    BOMB: "aliases expand",
    "by: " + "[" * 100_000: "nested more than 20 deep",
    "level: " + "1" * 200_000 + "e": "'level' is '111",
    "#" * 1_000_000: "larger than 1 MB",
}


@pytest.mark.parametrize("text", MISTAKES, ids=lambda text: ascii(text[:24]))
def test_mistakes(loaded, text):
    with pytest.raises(SpecError, match=MISTAKES[text]):
        loaded(START + text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "keys and values"),
        (b"PAR1\x15\xff", "holds data"),
        (START.encode("cp1252"), "line 2.*Save the file as UTF-8"),
    ],
)
def test_files_that_are_no_spec(loaded, content, message):
    with pytest.raises(SpecError, match=message):
        loaded(content)


@pytest.mark.parametrize("spec", [START, 3, Spec(formula="y ~ x", trials=2)])
def test_other_arguments_are_checked(spec):
    with pytest.raises(SpecError):
        load_spec(spec)


@seeded
@given(
    texts("a", ": ", "- ", "\n", "  ", "[", "]", "{", "}", ",", "&a ", "*a", "<<", "'", '"', "\\", "!", "? ", "|", "%")
)
def test_any_text_gives_content_or_a_spec_error(text):
    with contextlib.suppress(SpecError):
        content, lines = parse_yaml(text, "text")
        assert content is None or lines[()] >= 1
