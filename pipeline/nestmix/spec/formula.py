"""Formulas: the response, the fixed terms, and lme4's `(terms | group)`. Formulaic expands the terms."""

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from nestmix.errors import SpecError
from nestmix.spec import expressions

_NAME = r"[^\W\d][\w.]*"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_MAX_LENGTH, _MAX_DEPTH, _MAX_TERMS = 50_000, 30, 5_000


@dataclass(frozen=True)
class Variable:
    """One factor of a term: a column, or an expression over columns."""

    name: str
    expression: str

    @property
    def tree(self) -> ast.expr:
        return expressions.parse(self.expression, True)


@dataclass(frozen=True)
class Terms:
    """The terms of one side of a formula. Each is a product of variables."""

    intercept: bool
    products: tuple[tuple[Variable, ...], ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(variable for product in self.products for variable in product))


@dataclass(frozen=True)
class BarTerm:
    """`(terms | a/b:c)` has the path (("a",), ("b", "c"))."""

    terms: Terms
    path: tuple[tuple[str, ...], ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    response: Variable
    fixed: Terms
    bars: tuple[BarTerm, ...]


@functools.lru_cache(maxsize=256)
def parse_formula(text: str) -> Formula:
    if len(text) > _MAX_LENGTH:
        raise SpecError(f"The formula has {len(text):,} characters; the limit is {_MAX_LENGTH:,}.")
    sides = split(text, "~")
    if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
        raise SpecError(f"The formula {text!r} must have the form 'response ~ terms', such as y ~ x + (1 | group).")
    response = parse_terms(sides[0])
    if len(response.products) != 1 or len(response.products[0]) != 1:
        raise SpecError(f"The response {sides[0].strip()!r} must be one column or one expression, such as I(a + b).")
    fixed, bars = [], []
    for sign, part in _signed_parts(sides[1]):
        if _is_wrapped(part) and len(split(part[1:-1], "|")) > 1:
            if sign == "-":
                raise SpecError(f"The random term {part} cannot be subtracted.")
            bars.append(_parse_bar(part[1:-1]))
        else:
            fixed.append(f"{sign} {part}")
    return Formula(response.products[0][0], parse_terms(" ".join(fixed).removeprefix("+") or "1"), tuple(bars))


def _scan(text: str) -> Iterator[tuple[int, str, int]]:
    """Each character outside quotes, with its position and the depth of brackets around it."""
    closers: list[str] = []
    quote = ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        elif character in _CLOSERS:
            yield position, character, len(closers)
            closers.append(_CLOSERS[character])
            if len(closers) > _MAX_DEPTH:
                raise SpecError(f"The formula has brackets more than {_MAX_DEPTH} deep.")
        else:
            if character in _CLOSERS.values() and (not closers or closers.pop() != character):
                raise SpecError(f"In {text!r}, the '{character}' at position {position + 1} closes nothing.")
            yield position, character, len(closers)
    if quote or closers:
        raise SpecError(f"In {text!r}, a closing {quote or closers[-1]} is missing.")


def split(text: str, separator: str) -> list[str]:
    """Split at a character wherever it stands outside brackets and quotes."""
    cuts = [position for position, character, depth in _scan(text) if character == separator and depth == 0]
    return [text[start + 1 : stop] for start, stop in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _is_wrapped(text: str) -> bool:
    outermost = [character for _, character, depth in _scan(text) if depth == 0]
    return outermost == ["(", ")"] and text.startswith("(") and text.endswith(")")


def _signed_parts(text: str) -> Iterator[tuple[str, str]]:
    for summand in split(text, "+"):
        first, *subtracted = split(summand, "-")
        if first.strip():
            yield "+", first.strip()
        elif not subtracted:
            raise SpecError(f"In {text.strip()!r}, a '+' has no term beside it.")
        yield from (("-", part.strip()) for part in subtracted)


def _parse_bar(text: str) -> BarTerm:
    terms, *between, group = split(text, "|")
    if between not in ([], [""]) or not terms.strip():
        raise SpecError(f"The random term ({text}) must have the form (terms | group) or (terms || group).")
    path = tuple(parse_group(step) for step in split(group, "/"))
    return BarTerm(parse_terms(terms), path, correlated=not between)


def parse_group(text: str) -> tuple[str, ...]:
    """The columns of `a` or `a:b`."""
    names = []
    for part in (part.strip() for part in split(text, ":")):
        if not re.fullmatch(rf"{_NAME}|`[^`]+`", part):
            raise SpecError(
                f"The group {part!r} must be a column's name. Put a name that has spaces or signs between backticks, "
                "and compute a new column with 'derive'."
            )
        names.append(part.strip("`"))
    return tuple(names)


@functools.lru_cache(maxsize=256)
def parse_terms(text: str) -> Terms:
    """Expand `a * b + log(x)`; the intercept is there unless `0` or `- 1` removes it."""
    parts = [part.strip() for part in text.split("+")]
    if all(re.fullmatch(_NAME, part) for part in parts[parts[0] in ("0", "1") :]):
        # A sum of columns needs no expansion, and importing formulaic takes longer than most small fits.
        names = dict.fromkeys(part for part in parts if part not in ("0", "1"))
        return Terms(parts[0] != "0", tuple((_column(name),) for name in names))
    if any(character in "|~" and depth == 0 for _, character, depth in _scan(text)):
        raise SpecError(f"In {text.strip()!r}, a random term must stand alone in parentheses: + (1 + x | group).")
    return _expand(text)


def _column(name: str) -> Variable:
    return Variable(name, expressions.quote(name))


def _most_terms(text: str) -> float:
    """An upper bound on the number of terms, found before expanding, since `a*b*c*…` doubles with each name."""
    text = text.strip()
    if len(parts := [piece for part in split(text, "+") for piece in split(part, "-")]) > 1:
        return sum(_most_terms(part) for part in parts)
    if len(parts := split(text.replace("**", "^"), "*")) > 1 or len(parts := split(text, ":")) > 1:
        bound = 1.0
        for part in parts:
            bound *= _most_terms(part) + (len(split(text, ":")) != len(parts))
        return bound
    if len(parts := split(text.replace("**", "^"), "^")) > 1:
        bound = _most_terms(parts[0])
        for power in (part.strip(" ()+") for part in parts[1:]):
            order = float(power) if power.isdecimal() else 1.0
            bound = max(min(bound, 1e6) ** min(order, 20) / 100, bound, order * 100)
        return bound
    if len(parts := split(text, "/")) > 1:
        return sum(_most_terms(part) for part in parts)
    return _most_terms(text[1:-1]) if _is_wrapped(text) else 1.0


def _expand(text: str) -> Terms:
    import formulaic

    if _most_terms(text) > _MAX_TERMS:
        raise SpecError(f"The terms {text.strip()!r} expand to too many; the limit is {_MAX_TERMS:,}.")
    try:
        expanded = formulaic.Formula(" ".join(text.splitlines()))
    except Exception as error:  # Its parser lets Python's own errors through for malformed code.
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).strip().split("\n")[0]
        raise SpecError(f"Cannot read the terms {text.strip()!r}: {reason}") from None
    if not isinstance(expanded, formulaic.SimpleFormula):
        raise SpecError(f"In {text.strip()!r}, a random term must stand alone in parentheses: + (1 + x | group).")
    intercept, products = False, []
    for term in expanded:
        if [factor.expr for factor in term.factors] == ["1"]:
            intercept = True
            continue
        variables = []
        for factor in term.factors:
            if factor.eval_method.value == "literal":
                raise SpecError(f"In {text.strip()!r}, {factor.expr} is not a term. Write arithmetic inside I(…).")
            lookup = factor.eval_method.value == "lookup"
            variables.append(_column(factor.expr) if lookup else Variable(factor.expr, factor.expr))
            if not expressions.columns_of(variables[-1].tree):
                raise SpecError(f"The term {factor.expr} uses no column.")
        products.append(tuple(variables))
    return Terms(intercept, tuple(products))
