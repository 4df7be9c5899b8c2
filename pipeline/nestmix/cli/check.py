"""`nestmix check`."""

from pathlib import Path
from typing import Annotated

import typer

from nestmix.cli import options, output


def check(
    spec: Annotated[Path, typer.Argument(help="A YAML spec.")],
    data: options.Data = None,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    scheduler_file: options.SchedulerFile = None,
    cluster: options.Cluster = None,
    shards: options.Shards = None,
    memory: options.Memory = None,
    scratch: options.Scratch = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Validate a spec against its data, and show the rows, groups, parameters and memory of the fit."""
    from nestmix.batch import checking
    from nestmix.execution.place import Place, open_executor
    from nestmix.results.display import group_table, title
    from nestmix.results.text import text_table
    from nestmix.spec.loading import load_spec, with_data

    checked = with_data(load_spec(spec), data or None)[0]
    place = Place(None, workers, scheduler, scheduler_file, cluster, memory, scratch)
    with open_executor(place) as executor, output.progress(quiet):
        found = checking.check(executor, checked, None, shards)
    if as_json:
        output.print_json(found)
        return
    rows = [
        ("Rows", f"{found['n_rows']:,} ({found['n_dropped']:,} dropped)"),
        ("Structure", found["structure"]),
        (
            "Parameters",
            f"{found['n_parameters']:,}: "
            f"{', '.join(found['parameters'][:30])}{', …' * (len(found['parameters']) > 30)}",
        ),
        *([("Nodes a row", f"{found['nodes']:,}")] if found["nodes"] else []),
        ("Fits", f"{found['fits']:,}"),
        ("Shards", f"{found['shards']:,}"),
        ("Memory", f"about {found['memory_bytes'] / 1e6:,.1f} MB to hold everything; with less, shards spill to disk"),
    ]
    print(f"{title(checked)}\n{text_table(['', ''], rows, left=2)}")
    if found["groups"]:
        print(f"\n{group_table(found['groups'], checked.weights is not None)}")
    output.print_notes(found["notes"])
