"""What `nestmix.table` returns."""

import os
from collections.abc import Callable, Sequence

from nestmix.errors import SpecError
from nestmix.postestimation.output.table_files import suffix_of
from nestmix.postestimation.output.targets import Target
from nestmix.postestimation.paper_table import office_formats, text_formats
from nestmix.postestimation.paper_table.layout import Layout
from nestmix.results.contents import Stored
from nestmix.results.printing.plain_text import terminal_width

_TEXTS: dict[str, Callable[[Layout], str]] = {
    "txt": text_formats.as_text,
    "md": text_formats.as_markdown,
    "tex": text_formats.as_latex,
    "html": text_formats.as_page,
    "csv": text_formats.as_csv,
}
_FILES: dict[str, Callable[[Layout], bytes]] = {"docx": office_formats.as_word, "xlsx": office_formats.as_workbook}


class ModelTable:
    """Models side by side. It prints as text, and a notebook shows it as HTML."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def text(self, kind: str = "txt") -> str:
        """The table as txt, md, tex, html or csv."""
        if kind not in _TEXTS:
            raise SpecError(f"As text, a table is {', '.join(_TEXTS)}, not '{kind}'.")
        return _TEXTS[kind](self._layout)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table in the format of the name's extension; with none, as text."""
        suffix = suffix_of(path)
        kind = {"": "txt", "htm": "html"}.get(suffix, suffix)
        if kind not in _TEXTS | _FILES:
            raise SpecError(f"Models cannot be written as .{kind}. End the name in .{', .'.join(_TEXTS | _FILES)}.")
        target = Target.claim(path, overwrite)
        text = "" if kind in _FILES else self.text(kind) + "\n"
        # Excel takes CSV for UTF-8 only after a byte-order mark.
        encoding = "utf-8-sig" if kind == "csv" and not text.isascii() else "utf-8"
        target.write_bytes(_FILES[kind](self._layout) if kind in _FILES else text.encode(encoding))

    def __repr__(self) -> str:
        return text_formats.as_text(self._layout, terminal_width())

    def _repr_html_(self) -> str:
        return text_formats.as_html(self._layout)


def headings(results: Sequence[Stored], names: Sequence[str] | None) -> list[tuple[str, Stored]]:
    """Each result with its heading: the given name; or its folder's; or, where those are not distinct, a number."""
    if names is None:
        names = [str(stored.folder or "").rstrip("/").rpartition("/")[2] for stored in results]
        if len(results) == 1 and results[0].manifest["by_columns"]:
            names = [""]
        elif len(set(filter(None, names))) < len(results):
            names = [f"Model {number}" for number in range(1, len(results) + 1)]
    if len(names) != len(results):
        raise SpecError(f"There are {len(results):,} result(s) and {len(names):,} name(s). Give one name for each.")
    return list(zip(map(str, names), results, strict=True))
