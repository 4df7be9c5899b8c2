"""Stata's multilevel commands as specs."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import yaml

from nestmix.errors import SpecError
from nestmix.spec.expressions import ROW_NUMBER, columns_of, parse
from nestmix.spec.loading import validate_spec
from nestmix.spec.schema import Spec
from nestmix.spec.stata.commands import COMMANDS, Estimation, parse_estimation
from nestmix.spec.stata.conditions import condition
from nestmix.spec.stata.equations import model_of
from nestmix.spec.stata.macros import Macros, refuse_unknown_macros
from nestmix.spec.stata.options import keys_of
from nestmix.spec.stata.prefixes import without_prefixes
from nestmix.spec.stata.residuals import with_residuals
from nestmix.spec.stata.session import Session
from nestmix.spec.stata.surveys import survey_weights
from nestmix.spec.stata.syntax import statements

_WITHOUT_EFFECT = re.compile(
    r"(eststo|estadd|esttab|estout|estat|est(i\w*)?|etable|outreg2?|margins|marginsplot|lrtest|test|testparm|lincom|"
    r"nlcom|contrast|pwcompare|coefplot|putdocx|putexcel|"
    r"di(sp\w*)?|vers(i\w*)?|set\s+(more|linesize|matsize))\b"
)
_ESTIMATION = re.compile(rf":\s*(\w+\s+)*?({'|'.join(COMMANDS)})\b|^(eststo|vers\w*)\b[^,\"]*:")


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
    """Convert one estimation command, which macros and xtset, svyset, matrix and constraint statements may precede.

    `columns` are the data's, in order, for wildcards and abbreviations. `xtset` is "id time", or "time" alone.
    """
    session = Session(columns)
    if xtset is not None:
        session.declare(f"tsset {xtset}")
    command, keys = without_prefixes(_estimation_among(statements(text), session), session)
    estimation = parse_estimation(command)
    derive: dict[str, str] = {}
    model = model_of(estimation, session, derive)
    residuals = None
    if estimation.command.kind == "mixed":
        model, residuals = with_residuals(model, session)
    if surveyed := keys.get("df") == "design":
        model = replace(model, weights=survey_weights(model, session, derive))
    keys |= keys_of(estimation.command, model, session, derive, surveyed)
    where = _where(estimation, session, by_groups="by" in keys)
    parts = {"data": data, "where": where, "derive": derive, "formula": model.formula, "random": model.random}
    keys |= {key: value for key, value in (parts | {"residuals": residuals}).items() if value}
    if session.panel_used:
        keys["panel"] = session.panel
    spec = {key: keys[key] for key in Spec.model_fields if key in keys}
    validate_spec(spec, origin="The converted spec")
    return Converted(spec, tuple(dict.fromkeys(session.notes)))


def _where(estimation: Estimation, session: Session, by_groups: bool) -> str | None:
    """The command's `if` and `in` clauses as one condition."""
    where = None if estimation.condition is None else condition(estimation.condition, session)
    if where and re.search(r"missing\(.*\) or .*(>|!=)", where):
        session.notes.append(
            "As in Stata, 'where' takes a missing number to be larger than any other, and keeps its row."
        )
    if estimation.rows:
        where = f"{estimation.rows} and ({where})" if where else estimation.rows
    if where and ROW_NUMBER in columns_of(parse(where)):
        if by_groups:
            raise SpecError("Rows cannot be counted within by-groups. Select them by a column.")
        session.notes.append("The rows are counted as the data list them, so save the data in Stata's order.")
    return where


def _estimation_among(given: list[str], session: Session) -> str:
    """The one estimation command among the statements.

    Declarations before it go into the session. What only stores, shows or tests results is passed over.
    """
    macros = Macros()
    commands: list[str] = []
    for statement in map(macros.expanded, given):
        if macros.define(statement):
            continue
        if _WITHOUT_EFFECT.match(statement) and not _ESTIMATION.search(statement):
            session.notes.append(f"'{statement[:60]}' is not carried over: it changes no fit.")
            continue
        refuse_unknown_macros(statement)
        if commands:
            odd = statement if re.search(rf"\b({'|'.join(COMMANDS)})\b", commands[0]) else commands[0]
            raise SpecError(
                f"Cannot convert {odd[:60]!r} with the rest. Give one estimation command, after any local, "
                "global, xtset, tsset, svyset, matrix and constraint statements. To continue a line, end it with ///."
            )
        if not session.declare(statement):
            commands.append(statement)
    return "".join(commands)


def _style(value: Any) -> bool | None:
    """Innermost lists and mappings go on one line, but a top-level key never does."""
    return None if isinstance(value, dict | list) else False
