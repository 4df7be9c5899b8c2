"""YAML as people save it: any Unicode encoding, YAML 1.2's scalars, no repeated keys, and bounded size."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from nestmix.errors import SpecError

Lines = dict[tuple[str | int, ...], int]

_MAX_BYTES, _MAX_VALUES, _MAX_DEPTH = 1_000_000, 50_000, 20
_MERGE = "<<"
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30})")
_NUMBER = re.compile(r"[-+]?(?=.*[.eE])([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_CURES = {
    "'\\t'": "Indent with spaces, not tabs.",
    "another document": "Keep one spec in a file.",
    "escape": "Put a Windows path in single quotes, or write it with /.",
    "block end": "Line up the keys of a section, and put quotes around the whole of a value that starts with one.",
}


def read_yaml(path: Path) -> tuple[Any, Lines]:
    """The file's content, and the line of each key."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise SpecError(f"Cannot read {path}: {error.strerror}.") from None
    if raw.startswith((b"PAR1", b"<stata_dta>", b"$FL2", b"PK\3\4", b"ARROW1")):
        raise SpecError(f"{path} holds data, not a spec. Name it under 'data:' in a YAML file, beside 'formula:'.")
    if len(raw) > _MAX_BYTES:
        raise SpecError(f"{path} is larger than {_MAX_BYTES // 10**6} MB. Is it the data instead of the spec?")
    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise SpecError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None
    return parse_yaml(text, str(path))


def encoding_of(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def parse_yaml(text: str, origin: str) -> tuple[Any, Lines]:
    builder = _Builder(origin)
    # Text copied from a web page is often indented with no-break spaces, which YAML would read as part of a key.
    text = re.sub(r"(?m)^[ \xa0]+", lambda indent: " " * len(indent[0]), text)
    text = re.sub(r"(?m)^( *\w+:)\xa0", r"\1 ", text)
    try:
        depth = 0
        for count, event in enumerate(yaml.parse(text, yaml.BaseLoader)):
            if count > _MAX_VALUES:
                raise builder.refuse(event, "there are more values than any spec needs.")
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH:
                raise builder.refuse(event, f"values are nested more than {_MAX_DEPTH} deep.")
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        usual = "Check the indentation, and put quotes around a value that starts with a sign or holds ': '."
        cure = next((cure for sign, cure in _CURES.items() if sign in str(error.problem)), usual)
        raise SpecError(f"{origin}{line}: not valid YAML: {error.problem}. {cure}") from None
    except yaml.reader.ReaderError as error:
        line = f", line {text.count(chr(10), 0, error.position) + 1}"
        raise SpecError(f"{origin}{line}: the control character {chr(error.character)!r} is not allowed.") from None
    except (ValueError, OverflowError) as error:  # PyYAML's scanner lets these through for escapes beyond Unicode.
        raise SpecError(f"{origin} is not valid YAML: {error}. {_CURES['escape']}") from None
    return (None if root is None else builder.build(root, ())), builder.lines


class _Builder:
    """Turns nodes into plain values, counting them as aliases are expanded."""

    def __init__(self, origin: str) -> None:
        self.origin = origin
        self.lines: Lines = {}
        self.count = 0

    def refuse(self, where: Any, reason: str) -> SpecError:
        return SpecError(f"{self.origin}, line {where.start_mark.line + 1}: {reason}")

    def build(self, node: yaml.Node, path: tuple[str | int, ...]) -> Any:
        self.count += 1
        if self.count > _MAX_VALUES or len(path) > _MAX_DEPTH:
            raise self.refuse(node, "its aliases expand to more values, or more deeply, than any spec needs.")
        if node.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "seq", "map"):
            raise self.refuse(node, f"the tag {node.tag} is not allowed.")
        self.lines.setdefault(path, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(element, (*path, index)) for index, element in enumerate(node.value)]
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.refuse(key, "a key must be a name.")
            if key.value in mapping:
                raise self.refuse(key, f"the key '{key.value}' is repeated from line {self.lines[*path, key.value]}.")
            self.lines[*path, key.value] = key.start_mark.line + 1
            mapping[key.value] = self.build(value, (*path, key.value))
        merged = mapping.pop(_MERGE, [])
        for inherited in merged if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise self.refuse(node, "'<<' takes keys and values.")
            mapping = inherited | mapping
        return mapping


def value_of(text: str, origin: str) -> Any:
    """A value from the command line: a list or mapping in brackets, a number, a truth, or else the text as it is."""
    return parse_yaml(text, origin)[0] if text.startswith(("[", "{")) else _scalar(text)


def _scalar(text: str) -> Any:
    """YAML 1.2: `no` and `on` are text, `1e-8` is a number, and `007` keeps its zeros."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _NUMBER.fullmatch(text) else text
