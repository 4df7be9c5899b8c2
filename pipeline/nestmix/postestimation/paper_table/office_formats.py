"""A paper's table as a Word document and as a workbook."""

import io
import itertools
import math
import re
from typing import Any

from nestmix.extras import import_extra
from nestmix.postestimation.output.table_files import workbook_library
from nestmix.postestimation.paper_table.layout import MOST_DIGITS, Cell, Layout
from nestmix.postestimation.paper_table.text_formats import lines_of, section_starts

# In points: a character of the table's font, the padding of a cell, and a page's text upright and on its side.
_CHARACTER = 5.4
_PADDING = 14
_UPRIGHT = 468
_SIDEWAYS = 648
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def as_word(layout: Layout) -> bytes:
    docx = import_extra("docx", "tables", "Writing a Word file")
    points = docx.shared.Pt
    sections = lines_of(layout)
    lines = [["", *layout.titles], *itertools.chain(*sections)]
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    normal = document.styles["Normal"]
    page = document.sections[0]
    normal.font.name = "Times New Roman"
    normal.font.size = points(10)
    normal.paragraph_format.space_after = points(1)
    normal.paragraph_format.line_spacing = 1
    page.left_margin = page.right_margin = points(72)
    widths = [min(max(map(len, column)), 45) * _CHARACTER + _PADDING for column in zip(*lines, strict=True)]
    sideways = sum(widths) > 1.15 * _UPRIGHT
    if sideways:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    widths = [points(width * min((_SIDEWAYS if sideways else _UPRIGHT) / sum(widths), 1)) for width in widths]
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    rules = {0: ("top", 10), len(lines) - 1: ("bottom", 10)}
    rules |= {start + 1: ("top", 4) for start in (0, *section_starts(sections))}
    for number, line in enumerate(lines):
        row = table.add_row()
        if not number:
            row._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))
        for position, (cell, text) in enumerate(zip(row.cells, line, strict=True)):
            paragraph = cell.paragraphs[0]
            paragraph.add_run(_storable(text))
            paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER if position else None
            # An estimate stays on the page of its error.
            paragraph.paragraph_format.keep_with_next = number + 1 < len(lines) and not lines[number + 1][0]
            if number in rules:
                _rule(docx, cell, *rules[number])
    notes = document.add_paragraph()
    notes.paragraph_format.space_before = points(4)
    notes.add_run(_storable(" ".join(layout.footnotes))).font.size = points(9)
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()


def _storable(text: str) -> str:
    """The text, with the replacement character for each one that XML forbids."""
    return _NOT_IN_XML.sub("\ufffd", text)


def _rule(docx: Any, cell: Any, side: str, eighths: int) -> None:
    """Draw a border of so many eighths of a point on one side of a cell. python-docx has no interface for it."""
    border = f'<w:tcBorders {docx.oxml.ns.nsdecls("w")}><w:{side} w:val="single" w:sz="{eighths}"/></w:tcBorders>'
    cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(border))


def as_workbook(layout: Layout) -> bytes:
    """The table as an Excel file. Figures are numbers with all their digits; formats supply stars and parentheses."""
    library = workbook_library()
    stream = io.BytesIO()
    with library.Workbook(stream, {"in_memory": True}) as workbook:
        sheet = workbook.add_worksheet("Models")
        number = 0

        def write(label: str, entries: list[tuple[str | float, str]], **rule: int) -> None:
            nonlocal number
            sheet.write_string(number, 0, _storable(label), workbook.add_format(rule))
            for column, (value, shown_as) in enumerate(entries, 1):
                look = workbook.add_format({"align": "center", "num_format": shown_as, **rule})
                if isinstance(value, str):
                    sheet.write_string(number, column, _storable(value), look)
                else:
                    sheet.write_number(number, column, value, look)
            number += 1

        write("", [(title, "@") for title in layout.titles], top=2)
        for rows in layout.sections:
            for row in rows:
                write(row.label, list(map(_above, row.cells)), top=int(row is rows[0]))
                if row.has_spread:
                    write("", list(map(_below, row.cells)))
        for position, note in enumerate(layout.footnotes):
            write(note, [])
            sheet.set_row(number - 1, None, workbook.add_format({"top": 0 if position else 2}))
        lines = [["", *layout.titles], *itertools.chain(*lines_of(layout))]
        for column, texts in enumerate(zip(*lines, strict=True)):
            sheet.set_column(column, column, min(max(map(len, texts)) + 3, 60))
    return stream.getvalue()


def _digits(cell: Cell) -> str:
    return "0.00E+00" if cell.places > MOST_DIGITS else f"{0:.{cell.places}f}"


def _above(cell: Cell) -> tuple[str | float, str]:
    """The value and the number format of a cell's first line."""
    if cell.value is None or not math.isfinite(cell.value):
        return cell.above, "@"
    if cell.text:
        return cell.value, "#,##0"
    stars = f'"{cell.stars}"' if cell.stars else ""
    return cell.value, _digits(cell) + stars


def _below(cell: Cell) -> tuple[str | float, str]:
    """The value and the number format of a cell's second line."""
    return (cell.spread[0], f'"("{_digits(cell)}")"') if len(cell.spread) == 1 else (cell.below, "@")
