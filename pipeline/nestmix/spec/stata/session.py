"""What Stata would know when a command runs: the columns, the panel, the survey's design, matrices and constraints."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from nestmix.errors import SpecError, suggest
from nestmix.spec.stata.syntax import NAME, Options, abbreviates, before_comma, number

Matrix = list[list[float | None]]


@dataclass
class Session:
    """`columns` is None when the data are not at hand. `notes` gathers what the user should know."""

    columns: Sequence[str] | None = None
    panel: dict[str, Any] | None = None
    panel_used: bool = False
    survey: str | None = None
    matrices: dict[str, Matrix] = field(default_factory=dict)
    constraints: dict[float, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def column(self, name: str) -> str:
        matches = self.columns_matching(name.strip())
        if len(matches) != 1:
            raise SpecError(f"{name} must be one column, but it matches {', '.join(matches[:6])}.")
        return matches[0]

    def columns_matching(self, word: str) -> list[str]:
        """The columns meant by a name, an abbreviation, a pattern with * ? or ~, or a range such as x1-x5."""
        is_name = re.fullmatch(NAME, word) is not None
        span = re.fullmatch(f"({NAME})-({NAME})", word)
        is_pattern = re.fullmatch(r"[\w*?~]*[*?~][\w*?~]*", word)
        if not (is_name or span or is_pattern) or word in ("_all", "_n", "_N", "_cons"):
            raise SpecError(f"{word!r} stands where a column's name is expected.")
        if self.columns is None:
            if is_name:
                return [word]
            raise SpecError(f"{word} depends on the columns of the data. Give them with --data.")
        names = list(self.columns)
        if span:
            first, last = (names.index(self.column(end)) for end in span.groups())
            if first > last:
                raise SpecError(f"In the range {word}, {span[2]} comes before {span[1]} in the data.")
            return names[first : last + 1]
        if word in names:
            return [word]
        matches = [name for name in names if fnmatchcase(name, word + "*" if is_name else word.replace("~", "*"))]
        if is_name and not matches:
            matches = [name for name in names if name.casefold() == word.casefold()]
        if not matches:
            raise SpecError(f"The data have no column '{word}'.{suggest(word, names)}")
        if len(matches) > 1 and (is_name or "~" in word):
            raise SpecError(f"The abbreviation {word} could mean {', '.join(matches[:6])}. Write the name in full.")
        return matches

    def require_panel(self, reason: str) -> dict[str, Any]:
        if self.panel is None:
            raise SpecError(f"{reason} needs the panel and time columns. Give them with --xtset 'id time'.")
        return self.panel

    def declare(self, statement: str) -> bool:
        """Take in an xtset, tsset, svyset, matrix or constraint statement. False if it is none of these."""
        command, _, rest = re.sub(r"\s", " ", statement).partition(" ")
        if command in ("xtset", "tsset"):
            self._declare_panel(rest, command)
        elif command.partition(",")[0] == "svyset":
            self.survey = re.sub(r"\s", " ", statement).removeprefix("svyset")
        elif abbreviates(command, "MATrix"):
            self._declare_matrix(rest)
        elif abbreviates(command, "CONStraint"):
            match = re.fullmatch(r"\s*(?:de\w*\s+)?([0-9]{1,4})\s+(.+)", rest)
            if match is None:
                raise SpecError(f"Cannot read {statement!r}. Write it as: constraint 1 x = z")
            self.constraints[int(match[1])] = match[2]
        else:
            return False
        return True

    def _declare_panel(self, text: str, command: str) -> None:
        body, rest = before_comma(text)
        names = [self.column(word) for word in body.split()]
        options = Options(rest)
        step = options.number("DELta")
        for unit in ("Daily", "Weekly", "Monthly", "Quarterly", "Halfyearly", "Yearly", "Generic", "Format"):
            options.take_all(unit)
        options.finish(command)
        if not 1 <= len(names) <= 2:
            raise SpecError(f"{command} takes a panel column and a time column, not {body!r}.")
        if command == "xtset" and len(names) == 1:
            self.panel = None
            return
        self.panel = {**({"id": names[0]} if names[1:] else {}), "time": names[-1]}
        if step not in (None, 1):
            self.panel["step"] = step

    def _declare_matrix(self, text: str) -> None:
        match = re.fullmatch(rf"\s*(?:(?:def\w*|in\w*)\s+)?({NAME})\s*=\s*\(([^()]*)\)\s*", text)
        if match is None:
            raise SpecError(f"Cannot read the matrix {text!r}. Write out its entries, as in: matrix M = (1, . \\ ., .)")
        self.matrices[match[1]] = [
            [
                None if entry == "." else number(entry, f"The matrix {match[1]}")
                for entry in row.replace(",", " ").split()
            ]
            for row in match[2].split("\\")
        ]
