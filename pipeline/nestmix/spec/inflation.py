"""The formula of the zero inflation."""

from nestmix.errors import SpecError
from nestmix.spec.formula import Terms, parse_terms, split
from nestmix.spec.schema import Spec

PREFIX = "zi:"


def inflation_terms(spec: Spec) -> Terms:
    """The terms of the logit for structural zeros; none without inflation. glmmTMB's leading ~ is passed over."""
    if spec.zero_inflation is None:
        return Terms(False, ())
    text = spec.zero_inflation.strip().removeprefix("~").strip()
    if len(split(text, "~")) > 1:
        raise SpecError(f"'zero_inflation' takes terms with no response, such as 1 + x, not {text!r}.")
    if any(part.strip().startswith("(") and "|" in part for part in split(text, "+")):
        raise SpecError("'zero_inflation' takes fixed terms only. Random effects belong to the counts, in 'formula'.")
    if any(part.strip().startswith("offset(") for part in split(text, "+")):
        raise SpecError("'zero_inflation' takes no offset. Give the column as a term, with a coefficient of its own.")
    terms = parse_terms(text) if text else Terms(False, ())
    if not (terms.intercept or terms.products):
        raise SpecError("'zero_inflation' has no terms. Write 1 for a constant share of sure zeros, or remove the key.")
    return terms
