"""The option residuals() of mixed."""

from dataclasses import replace
from typing import Any

from nestmix.errors import SpecError
from nestmix.spec.expressions import quote
from nestmix.spec.schema import ALL
from nestmix.spec.stata.equations import Model
from nestmix.spec.stata.session import Session
from nestmix.spec.stata.syntax import Options, before_comma, choose

_STRUCTURES = "INDependent EXchangeable ar ma UNstructured BAnded TOeplitz EXPonential"


def with_residuals(model: Model, session: Session) -> tuple[Model, dict[str, Any] | None]:
    """The key `residuals`. A last equation with no effects only names the groups, so it leaves the model for it."""
    if (text := model.options.value("RESiduals")) is None:
        return model, None
    kind, rest = before_comma(text)
    word, *order = kind.split() or ["independent"]
    keys: dict[str, Any] = {"structure": choose(word, _STRUCTURES, "residuals()")}
    if order and not (len(order) == 1 and order[0].isdecimal()):
        raise SpecError(f"In residuals({text}), only a whole number may follow {word}, as in residuals(ar 2, t(time)).")
    if order:
        keys["order"] = int(order[0])
    options = Options(rest)
    for key, spelling in (("time", "t"), ("by", "by")):
        if (column := options.value(spelling)) is not None:
            keys[key] = session.column(column)
    options.finish("residuals()")
    if keys["structure"] in ("independent", "exchangeable") and keys.pop("time", None):
        session.notes.append(f"t() is not carried over: it has no effect on residuals({keys['structure']}).")
    if model.random and model.random[-1].get("terms") == "0":
        model, keys["group"] = _without_last(model)
    elif not model.random and keys["structure"] != "independent":
        keys["group"] = ALL
    return model, None if keys == {"structure": "independent"} else keys


def _without_last(model: Model) -> tuple[Model, str]:
    """The model without its last equation, and that equation's group.

    Stata nests each level in those before it, so the group has their columns too.
    """
    columns = list(dict.fromkeys(block["group"] for block in model.random if block["group"] != ALL))
    *random, last = model.random
    weights = model.weights
    if weights and last["group"] not in (block["group"] for block in random):
        renamed = {
            ":".join(columns) if level == last["group"] else level: column
            for level, column in weights["columns"].items()
        }
        weights = weights | {"columns": renamed}
    return replace(model, random=random, weights=weights), ":".join(map(quote, columns)) or ALL
