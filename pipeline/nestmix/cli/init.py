"""`nestmix init`."""

import sys
from typing import Annotated

import typer

from nestmix.cli import terminal


def init(data: Annotated[str, typer.Argument(metavar="DATA", help="A file, folder, glob or URL.")]) -> None:
    """Print a commented spec that names the data's columns, to start from."""
    from nestmix.cli.starter_spec import starter_spec

    text, notes = starter_spec(data)
    # A spec is UTF-8 whatever the terminal's encoding is, since it is usually sent to a file.
    sys.stdout.buffer.write(text.encode(errors="surrogateescape"))
    terminal.print_notes(notes)
