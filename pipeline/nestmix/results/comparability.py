"""Notes for by-groups and windows in which an estimate's name means something else than in the others."""

import json
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from nestmix.arrays import to_numpy
from nestmix.design.columns import Design

Choice = tuple[str, str]
"""A subject, and what a fit took for it from its own rows. Fits that agree on it can be compared."""


class _Choice(NamedTuple):
    value: Hashable
    note: str


def choices_of(models: pa.DictionaryArray, entries: Sequence[Mapping[str, Any] | None] | None) -> pa.DictionaryArray:
    """Return, for each fit, JSON that lists what it took from its own rows: subjects, values and notes.

    `entries` are None if there is nothing to compare.
    """
    codes = to_numpy(models.indices.fill_null(-1))
    texts = ["[]"] * len(models.dictionary)
    for code, place in zip(*np.unique(codes, return_index=True), strict=True):
        entry = entries[place] if entries else None
        if entry:
            choices = dict(_choices(Design.from_json(entry["design"])))
            texts[code] = json.dumps([(repr(subject), repr(value), note) for subject, (value, note) in choices.items()])
    return pa.DictionaryArray.from_arrays(models.indices, pa.array(texts, pa.string()))


def count_choices(column: pa.ChunkedArray) -> Counter[Choice]:
    """Count the fits that made each choice, from the column that `choices_of` gave."""
    counts = Counter[Choice]()
    for chunk in column.chunks:
        uses = np.bincount(to_numpy(chunk.indices.drop_null()), minlength=len(chunk.dictionary))
        for text, count in zip(chunk.dictionary.to_pylist(), uses.tolist(), strict=True):
            counts.update({(subject, value): count for subject, value, _ in json.loads(text) if count})
    return counts


def usual_choices(counts: Counter[Choice]) -> dict[str, str | None]:
    """The subjects on which fits differ, each with the value that is most common, if one is."""
    by_subject: dict[str, Counter[str]] = {}
    for (subject, value), count in counts.items():
        by_subject.setdefault(subject, Counter())[value] = count
    ranked = {subject: values.most_common(2) for subject, values in by_subject.items() if len(values) > 1}
    return {subject: first[0] if first[1] > second[1] else None for subject, (first, second) in ranked.items()}


def comparability_notes(
    column: pa.ChunkedArray, usual: Mapping[str, str | None], before: Sequence[str]
) -> pa.ChunkedArray:
    """Each fit's notes in one text, after those given. Where one choice is the most common, only others get a note."""

    def notes(text: str) -> str:
        unusual = (note for subject, value, note in json.loads(text) if usual.get(subject, value) != value)
        return "\n".join([*before, *(f"Not comparable with the other fits: {note}" for note in unusual)])

    return pa.chunked_array(
        pa.array(map(notes, chunk.dictionary.to_pylist()), pa.string()).take(chunk.indices) for chunk in column.chunks
    )


def _choices(design: Design) -> Iterator[tuple[tuple[str, str], _Choice]]:
    """Yield what a design took from its fit's rows: levels, the states of transforms, means, and collinear columns."""
    yield from _factors(design)
    for label, state in design.states.items():
        note = f"{label} takes its centre, scale or knots from this fit's own rows."
        yield ("state", label), _Choice(_rounded(state), note)
    for name, mean in design.grand_means.items():
        note = f"'{name}' is centred on this fit's own mean, {mean:.6g}, where the intercept and lower terms are taken."
        yield ("mean", name), _Choice(_rounded(mean), note)
    # A column of zeros is an empty cell, whose omission changes no other coefficient.
    absorbed = [column.name for column, alias in zip(design.omitted, design.aliases, strict=False) if any(alias)]
    note = (
        f"the coefficients here take in the effect of {', '.join(absorbed)}, which is omitted as collinear."
        if absorbed
        else "some of them omit collinear columns, whose effect their coefficients take in."
    )
    yield ("collinear", ""), _Choice(tuple(sorted(set(absorbed))), note)


def _factors(design: Design) -> Iterator[tuple[tuple[str, str], _Choice]]:
    """Yield, for each factor, the levels on which the meaning of its coefficients depends."""
    parts = [design.fixed + design.omitted, *design.random]
    for name, variable in design.variables.items():
        levels = variable.level_names
        if levels is None:
            continue
        terms: dict[tuple[int, str], set[int | None]] = {}
        for position, columns in enumerate(parts):
            for column in columns:
                for factor in column.product:
                    if factor.variable == name:
                        terms.setdefault((position, column.term), set()).add(factor.index)
        listed = ", ".join(levels[:12])
        if len(levels) > 12:
            listed += ", …"
        if name == design.response:
            note = f"the response has the categories {listed} here, which its coding and cutpoints follow."
            yield ("levels", name), _Choice(levels, note)
        elif any(None in indices for indices in terms.values()):
            yield ("levels", name), _Choice(levels, f"the contrasts of '{name}' run over the levels {listed} here.")
        else:
            # With one level there are no columns, and that level is what the intercept describes.
            coded = min(terms.values(), key=len, default=set())
            base = ", ".join(level for index, level in enumerate(levels) if index not in coded)
            note = (
                f"the base level of '{name}' is {base} here, so its coefficients and the intercept mean something "
                "else. Name a base that every fit has, with contr.treatment()."
            )
            if base:
                yield ("levels", name), _Choice(base, note)


def _rounded(value: object) -> Hashable:
    """Round the numbers within a value, so that fits can be compared by it.

    Sums differ in their last digits with the order of the rows.
    """
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return tuple(map(_rounded, value))
    return float(f"{round(value, 13) + 0.0:.9g}") if isinstance(value, float) else repr(value)
