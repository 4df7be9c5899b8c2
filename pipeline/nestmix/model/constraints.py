"""Linear constraints on the coefficients, solved for as β = origin + directions·γ."""

from collections.abc import Sequence

import numpy as np

from nestmix.arrays import Floats
from nestmix.errors import SpecError
from nestmix.spec.equations import linear_form, parse_equation


def solve_constraints(texts: Sequence[str], names: Sequence[str], omitted: Sequence[str]) -> tuple[Floats, Floats]:
    """Solve linear constraints for β = origin + directions·γ, with origin (p,) and directions (p, free coefficients).

    By Gauss-Jordan elimination, each constraint expresses one coefficient by those that stay free. `names` are the p
    coefficients, and `omitted` the columns dropped as collinear.
    """
    count = len(names)
    solved: dict[int, Floats] = {}
    for text in texts:
        for form in _forms(text, names, omitted):
            size = np.abs(form).max()
            for pivot, row in solved.items():
                form = form - form[pivot] * row
            form[np.abs(form) <= 1e-13 * size] = 0
            if not form[:-1].any():
                if form[-1]:
                    raise SpecError(f"The constraint {text!r} contradicts itself or the constraints before it.")
                continue
            pivot = count - 1 - int(np.argmax(np.abs(form[-2::-1])))
            form = form / form[pivot]
            solved = {earlier: row - row[pivot] * form for earlier, row in solved.items()} | {pivot: form}
    free = [index for index in range(count) if index not in solved]
    origin = np.zeros(count)
    directions = np.eye(count)[:, free]
    for pivot, row in solved.items():
        origin[pivot] = 0.0 - row[-1]
        directions[pivot] = -row[free]
    return origin, directions


def _forms(text: str, names: Sequence[str], omitted: Sequence[str]) -> list[Floats]:
    """Each equation of a constraint as a vector (a, c) of length p + 1, which stands for a′β + c = 0."""
    if "var(" in text or "cov(" in text:
        raise SpecError(
            f"The constraint {text!r} names a variance component. Constraints apply to coefficients; "
            "restrict a covariance matrix with 'fixed', 'pattern' or 'identity'."
        )
    known = [*names, *omitted]
    forms = []
    for tree in parse_equation(text, known):
        form = linear_form(tree, known)
        if form is None or not np.isfinite(form).all():
            raise SpecError(f"The constraint {text!r} is not linear in the coefficients.")
        if form[len(names) : -1].any():
            raise SpecError(
                f"The constraint {text!r} names a column that was dropped as collinear. Set 'collinear: keep'."
            )
        forms.append(np.append(form[: len(names)], form[-1]))
    return forms
