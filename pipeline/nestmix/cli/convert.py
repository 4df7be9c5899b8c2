"""`nestmix convert`: a Stata command as a spec."""

import sys
from typing import Annotated

import typer


def convert(
    command: Annotated[str, typer.Argument(help="The Stata command, in quotes, or - to read it from standard input.")],
    data: Annotated[
        str | None, typer.Option(help="The data. Their columns resolve wildcards, ranges and abbreviations.")
    ] = None,
    xtset: Annotated[
        str | None, typer.Option(help="The panel and time columns for L., F., D. and S., as in 'id year'.")
    ] = None,
) -> None:
    """Print the spec that is equivalent to a Stata command, such as mixed, melogit or meglm."""
    from nestmix.spec.stata import convert_command

    columns = None
    if data is not None:
        from nestmix.readers import open_source
        from nestmix.spec.schema import Read

        columns = open_source(data, Read(), wanted=()).schema.names
    text = _decoded(sys.stdin.buffer.read()) if command == "-" else command
    converted = convert_command(text, data, columns, xtset)
    # A spec is UTF-8 whatever the terminal's encoding is, since it is usually sent to a file.
    sys.stdout.buffer.write(converted.as_yaml().encode(errors="surrogateescape"))
    if not sys.stdout.isatty():
        for note in converted.notes:
            typer.echo(f"Note: {note}", err=True)


def _decoded(raw: bytes) -> str:
    """The command's text. Before version 14, Stata saved do-files in the system's code page."""
    from nestmix.spec.yaml_text import encoding_of

    try:
        return raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        typer.echo("Note: The command is not UTF-8 and was read as Windows-1252. Check its quoted text.", err=True)
        return raw.decode("cp1252", errors="replace")
