"""Tables and notes as HTML, for the report and for notebooks. Labels from the data are never read as markup."""

import html
import math
from collections.abc import Iterable

from nestmix.results.printing.plain_text import Figure, Grid, plain

# `tex2jax_ignore` and `mathjax_ignore` keep a notebook from reading dollar signs as mathematics.
FRAGMENT = """<div class="nestmix tex2jax_ignore mathjax_ignore"><style>
.nestmix table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .8em 0 }}
.nestmix th, .nestmix td {{ padding: .15em .7em; text-align: right }}
.nestmix .name {{ text-align: left; white-space: pre-wrap }}
</style>{}</div>"""


def escaped(content: object) -> str:
    return html.escape(plain(content))


def tag(name: str, content: object, kind: str | None = None) -> str:
    return f"<{name}{f' class={kind}' * bool(kind)}>{escaped(content)}</{name}>"


def rounded(value: float, digits: int = 4) -> str:
    """To so many significant digits, with the zeros among them, and with no exponent at ordinary sizes."""
    if not value or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if not 1e-5 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - math.floor(math.log10(abs(float(f'{value:.{digits}g}')))), 0)}f}"


def html_table(grid: Grid) -> str:
    def row(cells: Iterable[object], name: str) -> str:
        shown = (rounded(cell.value) if isinstance(cell, Figure) else cell for cell in cells)
        return f"<tr>{''.join(tag(name, cell, 'name' * (at < grid.left)) for at, cell in enumerate(shown))}</tr>"

    head = f"<thead>{row(grid.headers, 'th')}</thead>" * any(grid.headers)
    return f"<div class=table><table>{head}<tbody>{''.join(row(own, 'td') for own in grid.rows)}</tbody></table></div>"


def html_parts(parts: Iterable[Grid | str]) -> list[str]:
    return [html_table(part) if isinstance(part, Grid) else tag("p", part) for part in parts]


def html_notes(notes: Iterable[str]) -> str:
    items = "".join(tag("li", note) for note in notes)
    return f"<ul class=notes>{items}</ul>" * bool(items)
