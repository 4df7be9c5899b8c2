"""The order of a column's values: the one rule for factors, residual times, by-groups and the groups of margins."""

import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nestmix.evaluator import column_named
from nestmix.shards.sample import model_trees
from nestmix.spec import expressions
from nestmix.spec.schema import Spec

Orders = Mapping[str, tuple[Any, ...]]
"""By column, its values in their declared order."""


def listed_levels(tree: ast.expr) -> Any:
    """The `levels` of C(x, levels=[...]), or None."""
    if isinstance(tree, ast.Call) and expressions.function_of(tree) == "C":
        return expressions.options_of(tree).get("levels")
    return None


def declared_orders(spec: Spec, stored: Orders) -> Orders:
    """The data's ordered categories, and the formula's `levels` for text that has no order of its own.

    Numbers and ordered categories keep theirs, since `levels` may only be choosing a factor's base.
    """
    orders = dict(stored)
    for tree in model_trees(spec):
        column, levels = column_named(tree), listed_levels(tree)
        if column and isinstance(levels, tuple) and all(isinstance(level, str) for level in levels):
            orders.setdefault(column, levels)
    return orders


def level_key(order: Sequence[Any]) -> Callable[[Any], tuple[int, Any]]:
    """A sort key: the declared values in their order, and then the others by value."""
    position = {level: index for index, level in enumerate(order)}
    return lambda level: (position.get(level, len(position)), level)


def row_key(columns: Sequence[str], orders: Orders) -> Callable[[Sequence[Any]], list[tuple[int, Any]]]:
    """A sort key for combinations of these columns' values."""
    keys = [level_key(orders.get(column, ())) for column in columns]
    return lambda row: [key(level) for key, level in zip(keys, row, strict=True)]
