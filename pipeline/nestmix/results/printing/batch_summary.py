"""The summary of a large batch: how its fits ended, the spread of their estimates, and their commonest notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nestmix.arrays import Floats, to_floats, to_numpy
from nestmix.errors import SpecError, suggest
from nestmix.results.contents import Stored
from nestmix.results.fit_view import FitView, fit_views
from nestmix.results.printing.display_scales import Metric, shown_estimates
from nestmix.results.printing.plain_text import Grid, number, plain
from nestmix.shards.tree import encode, first_rows

MOST_IN_FULL = 20
EVERY_FIT = "all"
_MOST_ESTIMATES, _MOST_NOTES = 60, 12
_FIGURES = re.compile(r"(?<![\w\[.|])-?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def headings(stored: Stored, places: Sequence[int] | None = None) -> list[str]:
    """The by-values of each fit, or of those at these places, in words."""
    names = stored.manifest["by_columns"]
    table = stored.columns("fit", names)
    table = table.take(places) if places and names else table
    columns = ([f"{name} = {value}" for value in table[name].to_pylist()] for name in names)
    return [plain(", ".join(parts)) for parts in zip(*columns, strict=True)] or [""]


def chosen_fits(stored: Stored, conditions: Sequence[str]) -> list[FitView]:
    """Each condition is `column=value`. A fit must have one of the values that are given for each column."""
    views, names, table = fit_views(stored), stored.manifest["by_columns"], stored.read("fit.parquet")
    wanted: dict[str, list[str]] = {}
    for condition in (own for own in conditions if own != EVERY_FIT):
        name, equals, value = (part.strip() for part in condition.partition("="))
        if not names:
            raise SpecError("This result is a single fit, so there is none to choose.")
        if not equals:
            raise SpecError(
                f"Choose a fit as column=value, such as {example(stored)}, or '{EVERY_FIT}'; not '{condition}'."
            )
        if (name := name if name in names else f"by_{name}" if f"by_{name}" in names else name) not in names:
            raise SpecError(f"The fits are not told apart by '{name}'.{suggest(name, names)}")
        wanted.setdefault(name, []).append(value)
    chosen = np.ones(len(views), bool)
    for name, values in wanted.items():
        spellings = [{str(own), str(own).removesuffix(".0")} for own in table[name].to_pylist()]
        matches = np.array([[value in own for own in spellings] for value in values])
        if not (found := matches.any(axis=1)).all():
            value, known = values[int(found.argmin())], dict.fromkeys(max(own, key=len) for own in spellings)
            raise SpecError(f"No fit has {name} = {value}.{suggest(value, known)}")
        chosen &= matches.any(axis=0)
    if not chosen.any():
        raise SpecError(f"No fit has all of these: {', '.join(conditions)}.")
    return [views[index] for index in np.flatnonzero(chosen)]


def example(stored: Stored) -> str:
    name = stored.manifest["by_columns"][0 if stored.spec.by else -1]
    return plain(f"{name}={stored.columns('fit', [name])[name][0].as_py()}")


def outcomes_grid(stored: Stored) -> Grid:
    fits = stored.columns("fit", ["n_obs", "converged", "boundary"])
    rows, converged = to_floats(fits["n_obs"]), int(to_numpy(fits["converged"]).sum())
    least, median, most = np.nanquantile(rows, [0, 0.5, 1]).round().astype(int).tolist()
    failed, boundary = fits["n_obs"].null_count, int(np.nansum(to_floats(fits["boundary"])))
    lines = [
        ("Fits", f"{len(fits):,}, by {', '.join(stored.manifest['by_columns'])}"),
        ("Observations", f"{least:,} in each" if least == most else f"{least:,} to {most:,}, median {median:,}"),
        ("Converged", f"{converged:,}" + f", of which {boundary:,} on a boundary" * bool(boundary)),
    ]
    others = (("NOT CONVERGED", len(fits) - converged - failed), ("FAILED", failed))
    return Grid(["", ""], lines + [(name, f"{count:,}") for name, count in others if count], left=2)


def estimates_parts(stored: Stored, metric: Metric, level: float, exponentiate: bool) -> list[Grid | str]:
    """Over the fits that converged, or over all if none did."""
    table = stored.columns("estimates", ["name", "estimate", "std_error", "p_value"])
    values, errors, names = to_floats(table["estimate"]), to_floats(table["std_error"]), table["name"]
    if metric != "variance" or exponentiate:
        views = (view for view in fit_views(stored) if not view.failed)
        shown = [own for view in views for own in shown_estimates(view, metric, level, exponentiate)]
        values, errors = np.array([(own.estimate, own.std_error) for own in shown]).T
        names = [own.name for own in shown]
    converged = to_numpy(stored.columns("fit", ["converged"])["converged"])
    counted = np.repeat(converged | ~converged.any(), stored.row_counts("estimates"))
    codes, count = encode(table, ["name"])
    p_values, size, lines = to_floats(table["p_value"]), round(1 - level / 100, 10), []
    commonest = np.sort(np.argsort(-np.bincount(codes), kind="stable")[:_MOST_ESTIMATES])
    for code, row in zip(commonest, first_rows(codes, count)[commonest], strict=True):
        if (own := counted & (codes == code)).any():
            figures = [*_quantiles(values[own], [0, 0.5, 1]), *_quantiles(errors[own], [0.5])]
            small = f"{np.count_nonzero(p_values[own] < size):,}" if np.isfinite(p_values[own]).any() else ""
            lines.append([str(names[row]), f"{own.sum():,}", *(str(number(figure, 4)) for figure in figures), small])
    first = "Estimate" + ", exp(b) for coefficients" * exponentiate
    headers = [first, "Fits", "Min", "Median", "Max", "Median SE", f"P < {size:g}"]
    rarer = f"{count - len(commonest):,} rarer estimates are not listed."
    return [Grid(headers, lines), *[rarer] * (count > len(commonest))]


def _quantiles(values: Floats, shares: list[float]) -> list[float]:
    known = values[np.isfinite(values)]
    return list(np.quantile(known, shares).tolist()) if len(known) else [np.nan] * len(shares)


@dataclass
class _Kind:
    """Notes that differ only in their figures. `note` is the first, and `place` its fit's."""

    note: str
    place: int
    fits: int = 0
    last_place: int = -1
    varies: bool = False


def common_notes(stored: Stored) -> list[str]:
    """One of each kind of note, with the number of fits that have it. Those on failures come first."""
    table = stored.columns("fit", ["notes"])
    codes, count = encode(table, ["notes"])
    first_fits, sizes = np.unique(codes, return_index=True)[1], np.bincount(codes, minlength=count).tolist()
    kinds: dict[str, _Kind] = {}
    for place, size, text in zip(first_fits.tolist(), sizes, table["notes"].take(first_fits).to_pylist(), strict=True):
        for note in (text or "").splitlines():
            kind = kinds.setdefault(_FIGURES.sub("", note), _Kind(note, place))
            kind.fits += size * (kind.last_place != place)
            kind.last_place, kind.varies = place, kind.varies or note != kind.note
    ranked = sorted(
        kinds.values(), key=lambda kind: (not kind.note.startswith(("Failed", "Not converged")), -kind.fits)
    )
    shown, lines = ranked[:_MOST_NOTES], []
    for kind, name in zip(shown, headings(stored, [kind.place for kind in shown]) if shown else [], strict=True):
        if kind.fits == len(table) and not kind.varies:
            lines.append(f"Every fit: {kind.note}")
        else:
            lines.append(f"{f'{kind.fits:,} fits, such as ' * (kind.fits > 1)}{name}: {kind.note}")
    more = len(ranked) - _MOST_NOTES
    return lines + [f"There are {more:,} more kinds of note, in the column 'notes' of fit.parquet."] * (more > 0)
