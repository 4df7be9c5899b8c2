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
_MOST_CONTRASTS, _MOST_IN_COVARIANCE = 20_000, 1_000


@dataclass(frozen=True)
class Figures:
    """`labels` has a row for each figure, and `stacks` is (plausible values, 1 + parameters, figures)."""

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


def differences(margins: Figures, compared: list[int], kind: str) -> tuple[Figures, list[Ints], Ints]:
    """Between the margins that differ only in the `compared` labels. Also the families that they form, as places among
    the differences, and the margins of each (families, size)."""
    rows = list(zip(*(column.to_pylist() for column in margins.labels.columns), strict=True))
    kept = [at for at in range(margins.labels.num_columns) if at not in compared]
    members: dict[tuple[object, ...], list[int]] = {}
    for place, row in enumerate(rows):
        members.setdefault(tuple(row[at] for at in kept), []).append(place)
    if (size := len(rows) // max(len(members), 1)) < 2:
        raise SpecError("--contrast needs margins to compare. Name a factor, or give several values by --at or --over.")
    if (count := len(members) * (size * (size - 1) // 2 if kind == "pairwise" else size - 1)) > _MOST_CONTRASTS:
        raise SpecError(f"That would be {count:,} contrasts; the limit is {_MOST_CONTRASTS:,}.")
    later = np.arange(1, size)
    pairs = np.triu_indices(size, 1) if kind == "pairwise" else (later - 1 if kind == "adjacent" else 0 * later, later)
    places = np.array(list(members.values()))
    first, second = (places[:, side].ravel() for side in pairs)
    names = [
        ":".join(f"{row[at]:.12g}" if isinstance(row[at], float) else str(row[at]) for at in compared) for row in rows
    ]
    named = pa.table({"contrast": [f"{names[b]} - {names[a]}" for a, b in zip(first, second, strict=True)]})
    labels = beside(margins.labels.select(kept).take(first), named, "at")
    stacks = change(margins.stacks[..., first], margins.stacks[..., second])
    return Figures(labels, stacks), np.split(np.arange(count), len(members)), places


def contrast_table(
    view: FitView,
    margins: Figures,
    compared: list[int],
    question: Question,
    level: float,
    predictors: Predictors | None,
) -> Answer:
    """Each family's differences, followed by the test that its margins are all equal."""
    figures, families, places = differences(margins, compared, str(question.contrast))
    size = places.shape[1]
    if question.covariance:
        return covariance_table(view, figures)
    tables, notes, last = [], [], figures.labels.num_columns - 1
    for family, members in zip(families, places, strict=True):
        stacks, labels = figures.stacks[..., family], figures.labels.take(family)
        columns, more = pooled(view, stacks, level)
        columns["p_value"], critical = adjusted(
            question.adjust, columns["statistic"], columns["df"], size, size - 1, level
        )
        reach = critical * columns["std_error"]
        columns |= {"conf_low": columns["estimate"] - reach, "conf_high": columns["estimate"] + reach}
        tables.append(beside(labels, table_from(columns), "at"))
        notes += more
        if size > 2 and len(stacks) == 1:
            test, more = equality_test(view, margins.stacks[0], members, predictors, bool(question.dydx))
            tables.append(beside(labels.select(range(last)).slice(0, 1), joint_rows("contrast", [JOINT], [test]), "at"))
            notes += more
    notes += ["There is no joint test of margins that are pooled over plausible values."] * (
        size > 2 and len(margins.stacks) > 1
    )
    notes += [f"The p-values and intervals have the {question.adjust} adjustment, within each set."] * (
        question.adjust != "none"
    )
    return Answer(concatenate(tables), list(dict.fromkeys(notes)))


def covariance_table(view: FitView, figures: Figures) -> Answer:
    """A row for each pair, in the order of the figures."""
    if (count := figures.stacks.shape[-1]) > _MOST_IN_COVARIANCE:
        raise SpecError(f"--covariance takes at most {_MOST_IN_COVARIANCE:,} margins, and there are {count:,}.")
    rows = figures.labels.to_pylist() if figures.labels.num_columns else [{}]
    names = [", ".join(f"{key} = {value}" for key, value in row.items()) or "margin" for row in rows]
    covariance = pooled_covariance(view, figures.stacks)
    pairs = {"row": [name for name in names for _ in names], "column": names * count}
    notes = ["A covariance is null where a margin or its error is."] * (not np.isfinite(covariance).all())
    return Answer(table_from(pairs | {"covariance": covariance.ravel()}), notes)
