"""The columns of each term. Formulaic decides which factors lose a level, and supplies the contrasts and names."""

import ast
import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nestmix.design.columns import INTERCEPT, Column, FrozenVariable, Multiplicand
from nestmix.design.transforms import basis_names
from nestmix.errors import DataError, SpecError
from nestmix.evaluator import States
from nestmix.spec import expressions
from nestmix.spec.formula import Terms

# A variable's name, and whether it is coded with one column fewer than its levels.
Scoped = tuple[tuple[str, bool], ...]
Named = tuple[str, Multiplicand]


def columns_of_terms(
    terms: Terms, variables: Mapping[str, FrozenVariable], states: States, limit: int, what: str
) -> tuple[Column, ...]:
    """The design columns of the terms. More than `limit` are refused, with `what` naming the part of the model."""
    expanded = [
        (
            ":".join(variable.name for variable in product),
            [_variable_columns(name, reduced, variables, states) for name, reduced in scoped],
        )
        for product, several in zip(terms.products, _scope(terms, variables), strict=True)
        for scoped in several
    ]
    sizes = [math.prod(map(len, choices)) for _, choices in expanded]
    if sum(sizes) + terms.intercept > limit:
        raise DataError(
            f"{what} would have {sum(sizes) + terms.intercept:,} columns, and the limit is {limit:,}. The term "
            f"'{expanded[int(np.argmax(sizes))][0]}' gives {max(sizes):,} of them. "
            "A factor with many levels belongs in "
            "a group of its own, such as (1 | factor) or (1 | group:factor)."
        )
    columns = [Column(INTERCEPT, INTERCEPT)] if terms.intercept else []
    for term, choices in expanded:
        # The first variable's columns change fastest.
        for chosen in itertools.product(*reversed(choices)):
            names, product = zip(*reversed(chosen), strict=True)
            columns.append(Column(":".join(names), term, product))
    return tuple(columns)


def _scope(terms: Terms, variables: Mapping[str, FrozenVariable]) -> list[list[Scoped]]:
    """For each term, the products of full or reduced variables that span what earlier terms do not."""
    factors = {variable.name for variable in terms.variables if variables[variable.name].levels is not None}
    if not factors:
        return [[tuple((variable.name, False) for variable in product)] for product in terms.products]
    products = tuple(tuple(variable.name for variable in product) for product in terms.products)
    return _scope_with_factors(terms.intercept, products, frozenset(factors))


@functools.lru_cache(maxsize=64)
def _scope_with_factors(
    intercept: bool, products: tuple[tuple[str, ...], ...], factors: frozenset[str]
) -> list[list[Scoped]]:
    """The `_scope` that formulaic finds on a toy frame. It does not depend on the levels, so by-groups share it."""
    import formulaic
    import pandas as pd

    aliases = {name: f"v{index}" for index, name in enumerate(dict.fromkeys(itertools.chain(*products)))}
    names = {alias: name for name, alias in aliases.items()}
    frame = pd.DataFrame(
        {alias: pd.Categorical([0, 1]) if name in factors else [0.0, 1.0] for alias, name in names.items()}
    )
    written = [":".join(aliases[name] for name in product) for product in products]
    formula = formulaic.Formula(" + ".join([str(int(intercept)), *written]), _ordering="none")
    structure: Any = formula.get_model_matrix(frame).model_spec.structure
    return [
        [tuple((names[part.factor.expr], part.reduced) for part in scoped.factors) for scoped in row.scoped_terms]
        for row in structure[intercept:]
    ]


def _variable_columns(name: str, reduced: bool, variables: Mapping[str, FrozenVariable], states: States) -> list[Named]:
    """The named columns of one variable. A `reduced` factor has one fewer than its levels."""
    variable = variables[name]
    if variable.levels is None or variable.level_names is None:
        suffixes = basis_names(variable.tree, states)
        if suffixes is None:
            return [(name, Multiplicand(name))]
        return [(f"{name}[{suffix}]", Multiplicand(name, index)) for index, suffix in enumerate(suffixes)]
    shown = list(variable.level_names)
    if len(shown) == 1 and reduced:
        return []
    contrasts = _contrasts(name, variable)
    try:
        matrix = np.asarray(contrasts.get_coding_matrix(shown, reduced_rank=reduced), np.float64)
    except (ValueError, TypeError) as error:
        raise SpecError(f"The contrasts of {name} cannot be formed: {error}") from None
    fields = contrasts.get_coding_column_names(shown, reduced_rank=reduced)
    pattern = contrasts.get_factor_format(shown, reduced_rank=reduced)
    columns = []
    for field, coding in zip(fields, matrix.T, strict=True):
        indicator = np.count_nonzero(coding) == 1 and coding.sum() == 1
        multiplicand = (
            Multiplicand(name, int(coding.argmax())) if indicator else Multiplicand(name, None, tuple(coding.tolist()))
        )
        columns.append((pattern.format(name=name, field=field), multiplicand))
    return columns


def _contrasts(name: str, variable: FrozenVariable) -> Any:
    """Formulaic's object for the factor's contrasts: treatment, unless C() names others."""
    from formulaic.transforms.contrasts import ContrastsRegistry

    tree = variable.tree
    options = (
        expressions.options_of(tree) if isinstance(tree, ast.Call) and expressions.function_of(tree) == "C" else {}
    )
    kind, arguments, pairs = options.get("contrasts", ("treatment", (), ()))
    keywords = dict(pairs)
    if kind in ("treatment", "SAS") and (arguments or "base" in keywords):
        base, *arguments = arguments or (keywords.pop("base"),)
        keywords["base"] = _base_name(base, name, variable)
    try:
        return getattr(ContrastsRegistry, kind)(*arguments, **keywords)
    except TypeError as error:
        raise SpecError(f"The contrasts of {name} cannot be formed: {error}") from None


def _base_name(base: Any, name: str, variable: FrozenVariable) -> Any:
    """The name that the base level is shown by. The user may give that name, or the level's value."""
    levels, shown = variable.levels or (), variable.level_names or ()
    if base not in levels and base not in shown:
        # R writes every level as text, and a whole number without its point.
        numbers = (level for level in levels if not isinstance(level, str))
        base = next((level for level in numbers if str(level).removesuffix(".0").upper() == base), base)
    if base not in levels and base not in shown:
        raise DataError(f"The base level {base!r} of {name} is not in the estimation sample: {', '.join(shown[:12])}.")
    return shown[levels.index(base)] if base in levels else base
