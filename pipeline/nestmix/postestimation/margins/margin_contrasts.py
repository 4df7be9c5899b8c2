"""Differences between margins, with their joint tests; and the covariance of margins or of those differences."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nestmix.arrays import Floats, Ints
from nestmix.errors import SpecError
from nestmix.postestimation.hypotheses.combinations import JOINT, joint_rows
from nestmix.postestimation.hypotheses.multiple_comparisons import ADJUSTMENTS, adjusted
from nestmix.postestimation.margins.equal_margins import Predictors, change, equality_test
from nestmix.postestimation.margins.margin_sums import Question
from nestmix.postestimation.margins.pooled_margins import pooled, pooled_covariance
from nestmix.postestimation.output.answer import Answer, beside, table_from
from nestmix.results.fit_view import FitView
from nestmix.shards.shuffle import concatenate

CONTRASTS = ("reference", "adjacent", "pairwise")
_MOST_CONTRASTS = 20_000
_MOST_IN_COVARIANCE = 1_000


@dataclass(frozen=True)
class Figures:
    """Margins or their differences. `labels` has a row for each; `stacks` is (plausible values, 1 + parameters,
    figures).
    """

    labels: pa.Table
    stacks: Floats


def check_contrast(question: Question) -> None:
    if question.contrast not in (None, *CONTRASTS):
        raise SpecError(f"There is no contrast '{question.contrast}'. They are {', '.join(CONTRASTS)}.")
    if question.adjust not in ADJUSTMENTS:
        raise SpecError(f"There is no adjustment '{question.adjust}'. They are {', '.join(ADJUSTMENTS)}.")
    if question.adjust != "none" and (question.covariance or not question.contrast):
        raise SpecError("--adjust applies to the tests of a --contrast.")
    if question.adjust == "tukey" and question.contrast != "pairwise":
        raise SpecError("Tukey's adjustment is for all pairs. Use --contrast pairwise, or another adjustment.")


def differences(
    view: FitView, margins: Figures, compared: list[int], question: Question
) -> tuple[Figures, list[Ints], Ints]:
    """The differences between margins that differ only in the `compared` labels.

    Such margins form a family. Also returns each family's indices among the differences, and its indices among the
    margins (families, size).
    """
    kind = str(question.contrast)
    rows = list(zip(*(column.to_pylist() for column in margins.labels.columns), strict=True))
    kept = [label for label in range(margins.labels.num_columns) if label not in compared]
    members: dict[tuple[object, ...], list[int]] = {}
    for place, row in enumerate(rows):
        members.setdefault(tuple(row[label] for label in kept), []).append(place)
    size = len(rows) // max(len(members), 1)
    if size < 2:
        raise SpecError("--contrast needs margins to compare. Name a factor, or give several values by --at or --over.")
    per_family = size * (size - 1) // 2 if kind == "pairwise" else size - 1
    count = len(members) * per_family
    if count > _MOST_CONTRASTS:
        raise SpecError(f"That would be {count:,} contrasts; the limit is {_MOST_CONTRASTS:,}.")

    places = np.array(list(members.values()))
    first, second = (places[:, side].ravel() for side in _pairs(kind, size))
    names = [
        ":".join(f"{row[label]:.12g}" if isinstance(row[label], float) else str(row[label]) for label in compared)
        for row in rows
    ]
    named = pa.table({"contrast": [f"{names[b]} - {names[a]}" for a, b in zip(first, second, strict=True)]})
    labels = beside(margins.labels.select(kept).take(first), named, "at")
    stacks = change(view, margins.stacks[..., first], margins.stacks[..., second], bool(question.dydx))
    return Figures(labels, stacks), np.split(np.arange(count), len(members)), places


def _pairs(kind: str, size: int) -> tuple[Ints, Ints]:
    """The earlier and the later margin of each contrast in a family of this size."""
    if kind == "pairwise":
        earlier, later = np.triu_indices(size, 1)
        return earlier, later
    later = np.arange(1, size)
    return later - 1 if kind == "adjacent" else np.zeros_like(later), later


def contrast_table(
    view: FitView,
    margins: Figures,
    compared: list[int],
    question: Question,
    level: float,
    predictors: Predictors | None,
) -> Answer:
    """Each family's differences, followed by the test that its margins are all equal."""
    figures, families, places = differences(view, margins, compared, question)
    size = places.shape[1]
    if question.covariance:
        return covariance_table(view, figures)
    tables = []
    notes = []
    last = figures.labels.num_columns - 1
    for family, members in zip(families, places, strict=True):
        stacks = figures.stacks[..., family]
        labels = figures.labels.take(family)
        columns, further_notes = pooled(view, stacks, level)
        columns["p_value"], critical = adjusted(
            question.adjust, columns["statistic"], columns["df"], size, size - 1, level
        )
        half_width = critical * columns["std_error"]
        columns |= {"conf_low": columns["estimate"] - half_width, "conf_high": columns["estimate"] + half_width}
        tables.append(beside(labels, table_from(columns), "at"))
        notes += further_notes
        if size > 2 and len(stacks) == 1:
            test, further_notes = equality_test(view, margins.stacks[0], members, predictors, bool(question.dydx))
            tables.append(beside(labels.select(range(last)).slice(0, 1), joint_rows("contrast", [JOINT], [test]), "at"))
            notes += further_notes
    if size > 2 and len(margins.stacks) > 1:
        notes.append("There is no joint test of margins that are pooled over plausible values.")
    if question.adjust != "none":
        notes.append(f"The p-values and intervals have the {question.adjust} adjustment, within each set.")
    return Answer(concatenate(tables), list(dict.fromkeys(notes)))


def covariance_table(view: FitView, figures: Figures) -> Answer:
    """The covariance matrix of the figures, with a row for each pair."""
    if (count := figures.stacks.shape[-1]) > _MOST_IN_COVARIANCE:
        raise SpecError(f"--covariance takes at most {_MOST_IN_COVARIANCE:,} margins, and there are {count:,}.")
    rows = figures.labels.to_pylist() if figures.labels.num_columns else [{}]
    names = [", ".join(f"{key} = {value}" for key, value in row.items()) or "margin" for row in rows]
    covariance = pooled_covariance(view, figures.stacks)
    pairs = {"row": [name for name in names for _ in names], "column": names * count}
    notes = ["A covariance is null where a margin or its error is."] if not np.isfinite(covariance).all() else []
    return Answer(table_from(pairs | {"covariance": covariance.ravel()}), notes)
