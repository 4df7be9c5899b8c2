"""`compare`: information criteria of several results, and the likelihood-ratio test of each against the one before."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from nestmix.design.columns import INTERCEPT, Multiplicand
from nestmix.errors import SpecError
from nestmix.inference.distributions import boundary_tail, chi2_tail
from nestmix.model.families import family_of
from nestmix.postestimation.hypotheses.residual_nesting import absorbs, correlations_at_zero, residuals_nested
from nestmix.postestimation.output.answer import Answer, about, beside
from nestmix.postestimation.saved.at_values import Settable
from nestmix.postestimation.saved.new_data import columns_in
from nestmix.postestimation.saved.saved_fit import SavedFit
from nestmix.results.contents import Stored
from nestmix.results.fit_view import FitView, fit_views
from nestmix.shards.shuffle import concatenate
from nestmix.spec import expressions
from nestmix.spec.formula import Terms
from nestmix.spec.random_effects import random_blocks
from nestmix.spec.schema import Restricted, Spec

_COLUMNS = pa.schema(
    [("model", pa.string()), ("n_obs", pa.int64()), ("n_parameters", pa.int64())]
    + [(name, pa.float64()) for name in ("log_likelihood", "aic", "bic", "lr_chi2")]
    + [("lr_df", pa.int64()), ("lr_p", pa.float64()), ("lr_distribution", pa.string())]
)
Cell = tuple[frozenset[str], frozenset[str], bool]
"""An entry of a random-effects covariance: the grouping's keys, the terms, and whether it joins a factor's levels."""


def comparison(results: Sequence[tuple[str, Stored]], assume_nested: bool = False) -> Answer:
    if len(results) < 2:
        raise SpecError("A comparison needs at least two results.")
    names, views = [name for name, _ in results], [fit_views(stored) for _, stored in results]
    by_label = [{_label(view): view for view in fits} for fits in views]
    if any(fits.keys() != by_label[0].keys() for fits in by_label):
        raise SpecError("The results do not have the same by-groups or windows, so they are of different samples.")
    tables, notes = [], list[str]()
    for label in by_label[0]:
        fits = [result[label] for result in by_label]
        _refuse_incomparable(names, fits)
        rows = [
            {"model": name, **view.statistics} | dict.fromkeys(_COLUMNS.names[6:])
            for name, view in zip(names, fits, strict=True)
        ]
        for index in range(1, len(fits)):
            test, note = _ratio_test(fits[index - 1], fits[index], assume_nested)
            rows[index] |= test
            notes += [about(fits[0], f"{names[index]} against {names[index - 1]}: {own}") for own in note]
        labels = fits[0].label.take(np.zeros(len(rows), np.int64))
        tables.append(beside(labels, pa.Table.from_pylist(rows, _COLUMNS), "by"))
    return Answer(concatenate(tables), notes)


def _label(view: FitView) -> frozenset[tuple[str, Any]]:
    return frozenset(item for row in view.label.to_pylist() for item in row.items())


def _refuse_incomparable(names: Sequence[str], fits: Sequence[FitView]) -> None:
    for name, view in zip(names, fits, strict=True):
        if view.spec.weight_kind == "sampling":
            raise SpecError(f"{name} has sampling weights, which give a pseudo-likelihood. Use 'test' instead.")
        if view.spec.plausible_values:
            raise SpecError(f"{name} pools plausible values, so it has no one likelihood. Use 'test' instead.")
        if not view.statistics["converged"]:
            raise SpecError(about(view, f"{name} did not converge, so its likelihood is not a maximum."))
    for later in range(1, len(fits)):
        for earlier in range(later):
            if reason := next(_obstacles(fits[earlier], fits[later]), None):
                raise SpecError(about(fits[0], f"{names[earlier]} and {names[later]} cannot be compared: {reason}"))


def _obstacles(first: FitView, second: FitView) -> Iterator[str]:
    pair = (first, second)
    if _response(first) != _response(second):
        yield "their responses differ."
    if len({view.spec.continuous for view in pair}) > 1:
        yield "one likelihood is a density and the other a probability."
    if difference := _sample_difference(first, second):
        yield f"they are of different samples ({difference}). Make both keep the same rows, with 'where'."
    if first.spec.reml != second.spec.reml:
        yield "one is fitted by REML and the other is not. Refit with 'method: ml'."
    if first.spec.reml and _fixed_part(first) != _fixed_part(second):
        yield "REML likelihoods with different fixed parts are of different data. Refit with 'method: ml'."


def _definitions(spec: Spec, names: Sequence[str]) -> dict[str, Any]:
    """What makes each of these columns, and those that they come from, other than what the data hold."""
    found: dict[str, Any] = {}
    wanted = set(names)
    for name, text in reversed(spec.derive.items()):
        if name in wanted:
            found[name] = expressions.label_of(tree := expressions.parse(text))
            wanted.update(expressions.columns_of(tree))
    centring = {"": spec.center.grand} | spec.center.group
    return found | {f"{name} within {group}": True for group, own in centring.items() for name in own if name in names}


def _response(view: FitView) -> tuple[Any, ...]:
    design = SavedFit.of(view).design
    variable = design.variables[design.response]
    trials = view.spec.trials or 1
    columns = [*columns_in([variable.tree]), *([trials] if isinstance(trials, str) else [])]
    return variable.expression, _definitions(view.spec, columns), trials


def _fixed_part(view: FitView) -> tuple[Any, ...]:
    fit = SavedFit.of(view)
    model, constraints = (
        Settable(fit, False, inflation=False),
        {text.replace(" ", "") for text in view.spec.constraints},
    )
    return (
        {frozenset(column.product) for column in fit.design.fixed},
        constraints,
        _definitions(view.spec, columns_in(model.trees)),
        (view.spec.offset, view.spec.exposure),
    )


def _weights(view: FitView) -> tuple[Any, ...]:
    weights = view.spec.weights
    return weights, _definitions(view.spec, list(weights.columns.values()) if weights else [])


def _sample_difference(first: FitView, second: FitView) -> str | None:
    """The fingerprints cover different columns, so the samples are told apart by what both results record."""
    pair = (first, second)
    sizes = [view.statistics["n_obs"] for view in pair]
    if sizes[0] != sizes[1]:
        return f"{sizes[0]:,} and {sizes[1]:,} observations"
    if first.statistics["n_rows"] != second.statistics["n_rows"] or (
        "precision" in (first.spec.weight_kind, second.spec.weight_kind) and _weights(first) != _weights(second)
    ):
        return "their rows are weighted differently"
    summarized_alike = (
        len({SavedFit.of(view).design.counts_copies for view in pair}) == 1 or sizes[0] == first.statistics["n_rows"]
    )
    for name in first.entry["sample"].keys() & second.entry["sample"].keys() if summarized_alike else ():
        own, other = (view.entry["sample"][name] for view in pair)
        alike = _definitions(first.spec, [name]) == _definitions(second.spec, [name])
        if alike and not all(
            math.isclose(own[key], other[key], rel_tol=1e-10, abs_tol=1e-9 * own["sd"]) for key in own
        ):
            return f"the values of '{name}' differ"
    lacking = [set(view.entry["dropped"]["by_column"]) for view in pair]
    if (
        lacking[0] - lacking[1]
        and lacking[1] - lacking[0]
        and first.entry["design"]["response"] not in first.entry["sample"]
    ):
        return "each dropped rows for missing values that the other does not use"
    return None


def _ratio_test(first: FitView, second: FitView, assume_nested: bool) -> tuple[dict[str, Any], list[str]]:
    small, large = sorted((first, second), key=lambda view: view.statistics["n_parameters"])
    df = large.statistics["n_parameters"] - small.statistics["n_parameters"]
    chi2 = 2 * (large.statistics["log_likelihood"] - small.statistics["log_likelihood"])
    if not df:
        return {}, ["there is no LR test, because they have as many parameters."]
    if any(view.spec.robust or view.spec.reweighted for view in (small, large)):
        return {}, ["there is no LR test, which would ignore the robust or replicate errors. Use 'test'."]
    if not assume_nested and not _nested(small, large):
        return {}, ["there is no LR test, because neither is plainly a special case. --assume-nested says that one is."]
    if not small.spec.zero_inflation and len(_inflation(large)) > 1:
        return {}, [
            "there is no LR test, because the terms of an inflation of zero have no meaning, and so no χ². Test "
            "'zero_inflation: 1' first."
        ]
    error = 2 * math.hypot(*(view.statistics.get("log_likelihood_error") or 0.0 for view in (small, large)))
    if chi2 < -1e-4 - 4 * error:
        return {}, ["there is no LR test, because the model with more parameters has the lower likelihood."]
    rules = [set((view.statistics["integration"] or "").split()) for view in (small, large)]
    notes = ["they are integrated differently, which adds to the difference."] * (all(rules) and rules[0] != rules[1])
    inner = _cells(small)
    kept = {name for cell, name in _cells(large).items() if cell in inner} | set(small.names)
    zeroed = sum(row["kind"] == "variance" and row["name"] not in kept for row in large.rows("estimates"))
    zeroed += correlations_at_zero(small, large)
    zeroed += _is_limit(small, large) + (bool(large.spec.zero_inflation) and not small.spec.zero_inflation)
    notes += [f"the test is conservative, because {zeroed} variances are tested at zero."] * (zeroed > 1)
    chi2 = chi2 if chi2 > 1e-11 * abs(large.statistics["log_likelihood"]) else 0.0
    tail = boundary_tail if zeroed == 1 else chi2_tail
    p = tail(chi2, df)
    if error:
        low, high = (tail(max(chi2 + side * 2 * error, 0.0), df) for side in (1, -1))
        notes.append(
            f"the iterative solver leaves an error of about {error:.2g} in the statistic and in the differences of AIC "
            f"and BIC. Within twice that, p lies between {low:.3g} and {high:.3g}; more 'optimizer.probes' narrow this."
        )
    distribution = f"chibar2({df - 1},{df})" if zeroed == 1 else f"chi2({df})"
    return {"lr_chi2": chi2, "lr_df": df, "lr_p": p, "lr_distribution": distribution}, notes


def _cells(view: FitView) -> dict[Cell, str]:
    """The parameter in each entry that has one."""
    cells: dict[Cell, str] = {}
    for block in view.entry["blocks"]:
        keys, terms = frozenset(block["keys"]), block["terms"]
        for row, names in enumerate(block["parameters"]):
            cells |= {(keys, frozenset({terms[row], terms[at]}), False): name for at, name in enumerate(names) if name}
        if block["between_levels"]:
            cells[keys, frozenset({INTERCEPT}), True] = block["between_levels"]
    return cells


def _is_limit(small: FitView, large: FitView) -> bool:
    return (family_of(large.spec).limit or "").lower() == small.spec.family


def _inflation(view: FitView) -> set[frozenset[Multiplicand]]:
    return {frozenset(column.product) for column in SavedFit.of(view).design.inflation.columns}


def _nested(small: FitView, large: FitView) -> bool:
    """Whether the terms and restrictions show that the one is a special case of the other."""
    own, other = _fixed_part(small), _fixed_part(large)
    families = [view.spec.family.replace("bernoulli", "binomial") for view in (small, large)]
    alike = families[0] == families[1] and (small.spec.dispersion or "mean") == (large.spec.dispersion or "mean")
    inner, outer = _cells(small), _cells(large)
    inner = {cell: name for cell, name in inner.items() if cell in outer or not absorbs(large, *cell[:2])}
    shared: dict[str, set[str | None]] = {}
    for cell, name in outer.items():
        shared.setdefault(name, set()).add(inner.get(cell))
    columns = [*columns_in(Settable(SavedFit.of(small), True).trees), *_grouping_columns(small)]
    return (
        (alike or _is_limit(small, large))
        and small.spec.truncated == large.spec.truncated
        and _inflation(small) <= _inflation(large)
        and (bool(small.spec.zero_inflation) or _inflation(large) == set() or frozenset() in _inflation(large))
        and small.spec.link_name == large.spec.link_name
        and own[0] <= other[0]
        and own[1] >= other[1]
        and own[3] == other[3]
        and _definitions(small.spec, columns) == _definitions(large.spec, columns)
        and SavedFit.of(small).categories == SavedFit.of(large).categories
        and _same_groups(small, large)
        and inner.keys() <= outer.keys()
        and residuals_nested(small, large)
        and all(len(names) == 1 for names in shared.values())
        and all(block in _pinned(small) for block in _pinned(large))
    )


def _grouping_columns(view: FitView) -> list[str]:
    """Those that say which rows are correlated, and how."""
    columns = [key for block in view.entry["blocks"] for key in block["keys"]]
    if (residuals := view.spec.residuals) and "residuals" in view.entry:
        columns += [*view.entry["residuals"]["keys"], *filter(None, [residuals.time, residuals.by])]
    return columns


def _same_groups(small: FitView, large: FitView) -> bool:
    """A grouping of one name can differ between two data sets, or have its copies counted in only one."""
    sizes = {row["group"]: row for row in large.rows("groups")}
    return all(
        math.isclose(row[figure], sizes[row["group"]][figure])
        for row in small.rows("groups")
        for figure in ("n_groups", "min_size", "max_size", "weight_sum")
        if row["group"] in sizes and None not in (row[figure], sizes[row["group"]][figure])
    )


def _pinned(view: FitView) -> list[tuple[str, Any, Restricted]]:
    """The covariance matrices that have entries of a given value."""
    return [
        (block.group, _term_names(block.terms), block.covariance)
        for block in random_blocks(view.spec)
        if isinstance(block.covariance, Restricted) and block.covariance.fixed
    ]


def _term_names(terms: Terms) -> tuple[bool, list[list[str]]]:
    return terms.intercept, [[variable.name for variable in product] for product in terms.products]
