"""Factors whose column lists its categories in an order of its own, without being marked as ordered; and
dates that stand as terms.
"""

import ast

from nestmix.errors import DataError
from nestmix.evaluator import is_dated
from nestmix.readers.source import Source
from nestmix.shards.sample import model_trees
from nestmix.spec import expressions
from nestmix.spec.schema import Spec


def category_notes(source: Source, spec: Spec) -> list[str]:
    """Notes on dates that stand as terms, and on unordered categories, whose levels are sorted by name.

    An ordinal response with such categories is refused.
    """
    notes = [
        f"'{tree.id}' holds dates, which count as days since 1970-01-01. "
        f"For a factor, write C({expressions.quote(tree.id)})."
        for tree in model_trees(spec, response=False)
        if isinstance(tree, ast.Name) and tree.id in source.schema.names and tree.id not in spec.derive
        if is_dated(source.schema.field(tree.id).type)
    ]
    if not source.categories:
        return list(dict.fromkeys(notes))
    for position, tree in enumerate(model_trees(spec)):
        name = _unlisted_factor(tree)
        listed = [value for value in source.categories.get(name, ()) if isinstance(value, str)]
        if name in spec.derive or listed == sorted(listed):
            continue
        remedy = f"store it as an ordered category, or write C({expressions.quote(name)}, levels={listed})."
        if position == 0 and spec.family == "ordinal" and len(listed) > 2:
            raise DataError(f"The ordinal response '{name}' is text with no order. For the column's own, {remedy}")
        notes.append(
            f"The categories of '{name}' are not marked as ordered, so its levels are sorted by name. "
            f"For the column's own order, {remedy}"
        )
    return list(dict.fromkeys(notes))


def _unlisted_factor(tree: ast.expr) -> str:
    """The column of a bare name, or of C(name) without `levels`."""
    if isinstance(tree, ast.Call) and expressions.function_of(tree) == "C":
        tree = tree if "levels" in expressions.options_of(tree) else tree.args[0]
    return tree.id if isinstance(tree, ast.Name) else ""
