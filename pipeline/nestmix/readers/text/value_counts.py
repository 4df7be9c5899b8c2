"""What a column of text holds, counted block by block."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc

from nestmix.readers.text import spellings
from nestmix.readers.text.spellings import matches

Locator = Callable[[int], str]

_FEW = 50
_INT64_DIGITS = 18
_WORD_SORTS = {
    "amount": spellings.AMOUNT,
    "boolean": spellings.BOOLEAN,
    "year_first": spellings.YEAR_FIRST,
    "year_last": spellings.YEAR_LAST,
    "month_named": spellings.MONTH_NAMED,
    "time": spellings.TIME,
}


@dataclass
class Tally:
    """`counts` has the number of values of each sort, and `examples` the first of them with its place.

    The main sorts are `integer`, a number whose decimal mark must be a `point` or a `comma`, one that could have
    either (`dots` for 1.234, `commas` for 1,234), and `word` for all that is no number.
    """

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, tuple[str, str]] = field(default_factory=dict)
    distinct: dict[str, set[str]] = field(default_factory=lambda: {"number": set(), "word": set()})
    paddings: dict[tuple[int, int], str] = field(default_factory=dict)

    @property
    def numbers(self) -> int:
        return self.counts["present"] - self.counts["word"]

    def example(self, sort: str) -> str:
        value, place = self.examples[sort]
        return f"{value[:60]!r} ({place})"

    def add(self, other: "Tally") -> None:
        self.counts += other.counts
        self.examples = other.examples | self.examples
        self.paddings |= other.paddings
        for sort, values in other.distinct.items():
            self.distinct[sort] |= values

    def see(self, text: pa.ChunkedArray, missing: tuple[str, ...], locate: Locator) -> None:
        trimmed = pc.utf8_trim_whitespace(text)
        values = spellings.without(trimmed, missing)

        def count(sort: str, mask: pa.ChunkedArray) -> int:
            matching: int = pc.sum(mask).as_py() or 0
            self.counts[sort] += matching
            if matching and sort not in self.examples:
                row = pc.index(mask, True).as_py()
                self.examples[sort] = trimmed[row].as_py(), locate(row)
            return matching

        present = len(values) - values.null_count
        self.counts["present"] += present
        if values.null_count:
            count("coded", pc.and_(pc.is_null(values), pc.not_equal(trimmed, "")))
        if self.counts["point"] and not self.counts["word"] and _plain_numbers(values):
            return
        integer = matches(values, spellings.INTEGER)
        if integers := count("integer", integer):
            self._see_paddings(values.filter(integer))
        number = integer
        if integers < present:
            point, comma = matches(values, spellings.POINT), matches(values, spellings.COMMA)
            number = pc.or_(point, comma)
            both = pc.and_not(pc.and_(point, comma), integer)
            count("point", pc.and_not(point, comma))
            count("comma", pc.and_not(comma, point))
            if pc.any(both).as_py():
                count("dots", pc.and_(both, pc.match_substring(values, ".")))
                count("commas", pc.and_(both, pc.match_substring(values, ",")))
            word = pc.invert(number)
            if count("word", word):
                self._see_words(values, word, count)
        self._see_distinct("number", values, number)

    def _see_words(
        self, values: pa.ChunkedArray, word: pa.ChunkedArray, count: Callable[[str, pa.ChunkedArray], int]
    ) -> None:
        self._see_distinct("word", values, word)
        unsorted = word
        for sort, pattern in _WORD_SORTS.items():
            of_sort = pc.and_(word, matches(values, pattern))
            if count(sort, of_sort):
                unsorted = pc.and_not(unsorted, of_sort)
        count("other", unsorted)
        if self.counts["year_last"]:
            count("day_first", matches(values, r"(?:1[3-9]|[23][0-9])[-/][0-9]+[-/][0-9]{4}|[0-9]+\.[0-9]+\.[0-9]{4}"))
            count("month_first", matches(values, r"[0-9]+[-/](?:1[3-9]|[23][0-9])[-/][0-9]{4}"))

    def _see_distinct(self, sort: str, values: pa.ChunkedArray, mask: pa.ChunkedArray) -> None:
        if len(self.distinct[sort]) < _FEW:
            self.distinct[sort].update(pc.unique(values.filter(mask))[:_FEW].to_pylist())

    def _see_paddings(self, integers: pa.ChunkedArray) -> None:
        """Keep one integer for each pair of its significant and its written digits."""
        digits = pc.utf8_ltrim(integers, "+-−")
        significant = pc.max_element_wise(pc.binary_length(pc.ascii_ltrim(digits, "0")), 1)
        shapes = pc.add(pc.multiply(significant.cast(pa.int64()), 2**32), pc.binary_length(digits))
        for shape in pc.unique(shapes).to_pylist():
            if divmod(shape, 2**32) not in self.paddings:
                self.paddings[divmod(shape, 2**32)] = integers[pc.index(shapes, shape).as_py()].as_py()

    def padded(self) -> str | None:
        return next((value for (digits, width), value in self.paddings.items() if width > digits), None)

    def unevenly_padded(self) -> tuple[str, str] | None:
        """Two integers of one size with different numbers of leading zeros, as 007 and 7 have."""
        seen: dict[int, str] = {}
        for (digits, _), value in sorted(self.paddings.items()):
            if digits in seen:
                return value, seen[digits]
            seen[digits] = value
        return None

    def longer_than(self, digits: int = _INT64_DIGITS) -> str | None:
        return next((value for (length, _), value in self.paddings.items() if length > digits), None)


def _plain_numbers(values: pa.ChunkedArray) -> bool:
    """Whether all values cast to floats. That is faster than matching, and enough once the mark is a point."""
    try:
        values.cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return True
