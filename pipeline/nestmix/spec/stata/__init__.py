"""Stata's multilevel commands as specs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import yaml

from nestmix.errors import SpecError
from nestmix.spec.loading import validate_spec
from nestmix.spec.schema import Spec
from nestmix.spec.stata.commands import parse_estimation
from nestmix.spec.stata.conditions import condition
from nestmix.spec.stata.equations import model_of
from nestmix.spec.stata.options import keys_of
from nestmix.spec.stata.prefixes import without_prefixes
from nestmix.spec.stata.session import Session
from nestmix.spec.stata.syntax import statements


@dataclass(frozen=True)
class Converted:
    """A valid spec, and notes on what differs from Stata or was left behind."""

    spec: dict[str, Any]
    notes: tuple[str, ...]

    def as_yaml(self) -> str:
        comments = "".join(f"# {' '.join(filter(str.isprintable, note.split()))}\n" for note in self.notes)
        sections = [
            yaml.safe_dump(
                {key: value}, default_flow_style=_style(value), allow_unicode=True, sort_keys=False, width=2**20
            )
            for key, value in self.spec.items()
        ]
        return comments + "".join(sections)


def convert_command(
    text: str, data: str | None = None, columns: Sequence[str] | None = None, xtset: str | None = None
) -> Converted:
    """Convert one estimation command, which xtset, tsset, matrix and constraint statements may precede.

    `columns` are the data's, in order, for wildcards and abbreviations. `xtset` is "id time", or "time" alone.
    """
    session = Session(columns)
    if xtset is not None:
        session.declare(f"tsset {xtset}")
    *declarations, last = statements(text) or [""]
    for statement in declarations:
        if not session.declare(statement):
            raise SpecError(
                f"Cannot convert {statement[:60]!r} with the rest. Give one estimation command, after any xtset, "
                "tsset, matrix and constraint statements. To continue a line, end it with ///."
            )
    command, keys = without_prefixes(last, session)
    estimation = parse_estimation(command)
    derive: dict[str, str] = {}
    model = model_of(estimation, session, derive)
    keys |= keys_of(estimation.command, model, session, derive)
    where = None if estimation.condition is None else condition(estimation.condition, session)
    if where and re.search(r"missing\(.*\) or .*(>|!=)", where):
        session.notes.append(
            "As in Stata, 'where' takes a missing number to be larger than any other, and keeps its row."
        )
    parts = {"data": data, "where": where, "derive": derive, "formula": model.formula, "random": model.random}
    keys |= {key: value for key, value in parts.items() if value}
    if session.panel_used:
        keys["panel"] = session.panel
    spec = {key: keys[key] for key in Spec.model_fields if key in keys}
    validate_spec(spec, origin="The converted spec")
    return Converted(spec, tuple(dict.fromkeys(session.notes)))


def _style(value: Any) -> bool | None:
    """Innermost lists and mappings go on one line, but a top-level key never does."""
    return None if isinstance(value, dict | list) else False
