"""`nestmix shard`."""

from typing import Annotated

import typer

from nestmix.cli import options, terminal


@options.placed
def shard(
    spec: options.SpecOrFormula,
    out: Annotated[str, typer.Option(help="The folder or URL for the shards.")],
    where: options.Where,
    data: options.Data = None,
    family: options.Family = None,
    settings: options.Settings = None,
    used_only: Annotated[bool, typer.Option("--used-only", help="Keep only the columns that this spec reads.")] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Save the data sharded by top-level group. Fits that take the folder as --data skip the shuffle."""
    from nestmix.results.contents import folder_at
    from nestmix.results.printing.plain_text import plain
    from nestmix.run import save_shards

    checked = options.spec_of(spec, data, family, settings)
    folder = folder_at(out)
    save_shards.claim(folder, overwrite)
    with terminal.progress(quiet), where.executor() as executor:
        saved = save_shards.save_shards(executor, checked, folder, overwrite, where.shards, used_only)
    if as_json:
        terminal.print_json({"out": str(folder), **vars(saved)})
        return
    rows = saved.rows
    keys = ", ".join(saved.sharded_by)
    print(plain(f"{sum(rows):,} rows and {len(saved.columns):,} columns are in {folder}, sharded by {keys}."))
    print(f"{len(rows):,} shard(s) of {min(rows):,} to {max(rows):,} rows")
    terminal.print_notes(saved.notes)
