"""The tables that `fit` and `show` print."""

import itertools
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from nestmix.errors import SpecError
from nestmix.results.contents import Stored
from nestmix.results.fit_tables import TESTED_KINDS
from nestmix.results.fit_view import FitView, fit_views
from nestmix.results.printing import batch_summary
from nestmix.results.printing.batch_summary import chosen_fits
from nestmix.results.printing.display_scales import Metric, shown_estimates
from nestmix.results.printing.html_text import FRAGMENT, html_notes, html_parts, tag
from nestmix.results.printing.levels_shown import base_level_line, shown_names
from nestmix.results.printing.plain_text import Grid, decimals, number, plain, wrapped
from nestmix.results.residual_view import described_residuals, nonnegative_rhos
from nestmix.spec.residual_rules import null_is_interior
from nestmix.spec.schema import Spec

_MOST_IN_NOTEBOOK = 12


@dataclass(frozen=True)
class Display:
    """`exponentiate` is `eform`, or `or` or `irr`, which also check that the model has such ratios.

    `fits` chooses fits of a batch to print in full, as `chosen_fits` takes them.
    """

    metric: Metric = "variance"
    level: float | None = None
    exponentiate: str | None = None
    fits: tuple[str, ...] = ()

    @property
    def coefficient(self) -> str:
        return {None: "Coefficient", "or": "Odds ratio", "irr": "IRR"}.get(self.exponentiate, "exp(b)")

    def check(self, spec: Spec) -> None:
        if self.metric not in ("variance", "sd", "estimation"):
            raise SpecError(f"The metric is variance, sd or estimation, not '{self.metric}'.")
        if self.level is not None and not 10 <= self.level < 100:
            raise SpecError(f"The confidence level is in percent, from 10 to below 100, not {self.level:g}.")
        if self.exponentiate == "or" and spec.link_name != "logit":
            raise SpecError("Odds ratios need a logit link. --eform exponentiates any coefficient.")
        if self.exponentiate == "irr" and spec.response_kind != "count":
            raise SpecError("Incidence-rate ratios need a count model. --eform exponentiates any coefficient.")


def ratios_of(spec: Spec) -> str:
    """The best name for this model's exponentiated coefficients."""
    return "or" if spec.link_name == "logit" else "irr" if spec.response_kind == "count" else "eform"


def render(stored: Stored, display: Display) -> str:
    display.check(stored.spec)
    if not _summarized(stored, display):
        return "\n\n".join(part for view in chosen_fits(stored, display.fits) for part in _texts(view, display))
    spec, example = stored.spec, batch_summary.example(stored)
    estimates = batch_summary.estimates_parts(
        stored, display.metric, display.level or spec.level, bool(display.exponentiate)
    )
    way = f"To see one fit: nestmix show FOLDER --fit {shlex.quote(example)}, or summary(fit={example!r}) in Python."
    return "\n\n".join([f"{title(spec)}\n{batch_summary.outcomes_grid(stored)}", *map(str, estimates), way])


def shown_notes(stored: Stored, display: Display) -> list[str]:
    """The notes that go with what `render` gives."""
    return batch_summary.common_notes(stored) if _summarized(stored, display) else notes_of(stored, display.fits)


def _summarized(stored: Stored, display: Display) -> bool:
    return not display.fits and stored.count > batch_summary.MOST_IN_FULL


def render_html(stored: Stored) -> str:
    """For a notebook."""
    views, parts = fit_views(stored), [tag("h4", title(stored.spec)), tag("code", stored.spec.formula)]
    for view in views[:_MOST_IN_NOTEBOOK]:
        parts += [tag("h5", heading(view))] if view.label.num_columns else []
        parts += [] if view.failed else html_parts(fit_parts(view, Display()))
        parts.append(html_notes((view.statistics["notes"] or "").splitlines()))
    if len(views) > _MOST_IN_NOTEBOOK:
        failed = stored.read("fit.parquet")["converged"].to_pylist().count(False)
        extent = (
            f"These are the first {_MOST_IN_NOTEBOOK} of {len(views):,} fits, of which {failed:,} did not converge."
        )
        parts.append(tag("p", f"{extent} See .fit and .estimates for all."))
    return FRAGMENT.format("\n".join(parts))


def notes_of(stored: Stored, fits: Sequence[str] = ()) -> list[str]:
    """Every fit's notes, or those of the chosen ones, each with its by-group."""
    names, notes = batch_summary.headings(stored), stored.read("fit.parquet")["notes"].to_pylist()
    return [
        f"{names[view.index]}: {note}" if names[view.index] else note
        for view in chosen_fits(stored, fits)
        for note in (notes[view.index] or "").splitlines()
    ]


def heading(view: FitView) -> str:
    return plain(", ".join(f"{name} = {view.label[name][0].as_py()}" for name in view.label.schema.names))


def title(spec: Spec) -> str:
    if spec.linear:
        return f"Mixed-effects {'REML' if spec.reml else 'ML'} regression"
    return f"Mixed-effects {spec.family_title} regression, {spec.link_name} link"


def group_table(rows: list[dict[str, Any]], weighted: bool) -> Grid:
    headers = ["Group", "Groups", "Min rows", "Mean rows", "Max rows", *["Sum of weights"] * weighted]
    cells = (
        [
            row["group"],
            number(row["n_groups"]),
            number(row["min_size"]),
            decimals(row["mean_size"], 1),
            number(row["max_size"]),
        ]
        + [number(row["weight_sum"])] * weighted
        for row in rows
    )
    return Grid(headers, list(cells))


def _texts(view: FitView, display: Display) -> list[str]:
    label = [f"-> {heading(view)}"] if view.label.num_columns else []
    if view.failed:
        return [*label, plain(view.statistics["notes"])]
    header, *others = fit_parts(view, display)
    return [
        *label,
        f"{title(view.spec)}\n{header}",
        *(wrapped(part) if isinstance(part, str) else str(part) for part in others),
    ]


def fit_parts(view: FitView, display: Display) -> list[Grid | str]:
    """The tables of a fit that did not fail, and its LR test."""
    spec, level = view.spec, display.level or view.spec.level
    parts: list[Grid | str] = [_header(view)]
    if groups := view.rows("groups"):
        parts.append(group_table(groups, spec.weight_kind in ("sampling", "frequency")))
    rows = list(
        zip(
            view.rows("estimates"),
            shown_estimates(view, display.metric, level, bool(display.exponentiate)),
            strict=True,
        )
    )
    short = shown_names(view, [shown.name for _, shown in rows])
    interval = [f"[{level:g}% conf.", "interval]"]
    tested = [(row, shown) for row, shown in rows if row["kind"] in TESTED_KINDS]
    with_df = any(row["df"] is not None for row, _ in tested)
    letter = "t" if with_df else "z"
    cells = [
        [
            short[shown.name],
            number(shown.estimate),
            number(shown.std_error),
            *([decimals(row["df"], 1)] * with_df),
            decimals(row["statistic"], 2),
            decimals(row["p_value"], 3),
            number(shown.low),
            number(shown.high),
        ]
        for row, shown in tested
    ]
    headers = [
        view.entry["design"]["response"],
        display.coefficient,
        "Std. err.",
        *["df"] * with_df,
        letter,
        f"P>|{letter}|",
        *interval,
    ]
    inflated = [row["kind"] == "inflation" for row, _ in tested]
    parts += [Grid(headers, own)] if (own := [line for line, at in zip(cells, inflated, strict=True) if not at]) else []
    if own := list(itertools.compress(cells, inflated)):
        parts.append(Grid(["Logit of a sure zero", "Coefficient", *headers[2:]], own))
    parts += base_level_line(view)
    others = [
        [short[shown.name], *map(number, (shown.estimate, shown.std_error, shown.low, shown.high))]
        for row, shown in rows
        if row["kind"] not in TESTED_KINDS
    ]
    parts += [Grid(["Random-effects parameters", "Estimate", "Std. err.", *interval], others)] if others else []
    if (
        spec.interval == "profile"
        and display.metric != "variance"
        and any(row["kind"] == "covariance" for row, _ in rows)
    ):
        parts.append("The intervals of correlations are Wald's.")
    return [*parts, *_lr_test(view)]


def _header(view: FitView) -> Grid:
    spec, fit = view.spec, view.statistics
    kind = (
        "pseudolikelihood" if spec.weight_kind == "sampling" else "restricted likelihood" if spec.reml else "likelihood"
    )
    rows = [("Observations", number(fit["n_obs"]) + f" ({fit['n_dropped']:,} dropped)" * bool(fit["n_dropped"]))]
    for key in ("trials", "exposure", "offset"):
        if isinstance(name := getattr(spec, key), str):
            rows.append((key.capitalize(), spec.derive.get(name, name) if name.startswith("_") else name))
    if residuals := described_residuals(view):
        rows.append(("Residuals", residuals))
    if fit["integration"]:
        method, *points = fit["integration"].split()
        rows.append(("Integration", method if method == "laplace" else f"{method}, {' × '.join(points)} points"))
    if fit.get("probes"):
        rows.append(("Crossed effects", f"iterative, {fit['probes']:,} probes"))
    if fit["log_likelihood"] is not None:
        error = f" ± {max(fit['log_likelihood_error'], 1e-4):.4f}" if fit.get("log_likelihood_error") else ""
        rows.append((f"Log {kind}", decimals(fit["log_likelihood"], 4) + error))
    if fit["aic"] is not None:
        rows.append(("AIC, BIC", f"{fit['aic']:.3f}, {fit['bic']:.3f}"))
    if fit.get("wald_f") is not None:
        name = f"Adjusted Wald F({fit['wald_df']}, {number(round(fit['wald_f_df'], 1))})"
        rows.append((name, f"{fit['wald_f']:.2f}   Prob > F = {fit['wald_p']:.4f}"))
    elif fit["wald_chi2"] is not None:
        rows.append((f"Wald chi2({fit['wald_df']})", f"{fit['wald_chi2']:.2f}   Prob > chi2 = {fit['wald_p']:.4f}"))
    if spec.replicates:
        failed = f", INCOMPLETE: {fit['n_replicates_failed']:,} failed" * bool(fit["n_replicates_failed"])
        with_df = spec.replicates.interval == "normal" and any(row["df"] for row in view.rows("estimates"))
        intervals = f"{'t' if with_df else spec.replicates.interval} intervals{failed}"
        rows.append(("Errors", f"{spec.replicates.method}, {fit['n_replicates']:,} replicates, {intervals}"))
    elif fit["n_clusters"]:
        rows.append(
            (
                "Errors",
                f"{'CR2' if spec.vce.type == 'cr2' else 'robust'}, {fit['n_clusters']:,} clusters"
                + (f" in {fit['n_strata']:,} strata" if fit["n_strata"] else "")
                + ", finite population" * bool(spec.vce.fpc),
            )
        )
    if spec.df == "kenward-roger":
        rows.append(("Errors", "Kenward-Roger"))
    if spec.interval == "profile":
        rows.append(("Intervals", "profile likelihood" + " for the variances and covariances" * spec.reml))
    if spec.subpopulation:
        rows.append(("Subpopulation", spec.subpopulation))
    if fit["n_plausible_values"]:
        rows.append(("Plausible values", str(fit["n_plausible_values"])))
    if not fit["converged"]:
        rows.append(("Status", "NOT CONVERGED" if spec.optimizer.estimate else "STARTING VALUES ONLY"))
    elif fit["boundary"]:
        rows.append(("Status", "converged on a boundary"))
    return Grid(["", ""], rows, left=2)


def _lr_test(view: FitView) -> list[str]:
    fit, spec = view.statistics, view.spec
    if fit["lr_chi2"] is None:
        return []
    against = f"LR test vs. {'linear' if spec.linear else spec.family_title} regression"
    exact = null_is_interior(spec, nonnegative_rhos(view))
    if fit["lr_df"] == 1 and not exact:
        return [f"{against}: chibar2(01) = {fit['lr_chi2']:.2f}   Prob >= chibar2 = {fit['lr_p']:.4f}"]
    return [
        f"{against}: chi2({fit['lr_df']}) = {fit['lr_chi2']:.2f}   Prob > chi2 = {fit['lr_p']:.4f}"
        + " (conservative)" * (not exact)
    ]
