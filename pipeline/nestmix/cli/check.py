"""`nestmix check`."""

from nestmix.cli import options, terminal


@options.placed
def check(
    spec: options.SpecOrFormula,
    where: options.Where,
    data: options.Data = None,
    family: options.Family = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Validate a spec against its data, and show the rows, groups, parameters and memory of the fit."""
    from nestmix.results.printing.display import group_table, title
    from nestmix.results.printing.plain_text import text_table
    from nestmix.run.check import check as check_spec

    checked = options.spec_of(spec, data, family, settings)
    with terminal.progress(quiet), where.executor() as executor:
        summary = check_spec(executor, checked, None, where.shards)
    if as_json:
        terminal.print_json(summary)
        return
    parameters = ", ".join(summary["parameters"][:30])
    if len(summary["parameters"]) > 30:
        parameters += ", …"
    rows = [
        ("Rows", f"{summary['n_rows']:,} ({summary['n_dropped']:,} dropped)"),
        ("Structure", summary["structure"]),
        ("Parameters", f"{summary['n_parameters']:,}: {parameters}"),
    ]
    if summary["nodes"]:
        rows.append(("Nodes a row", f"{summary['nodes']:,}"))
    rows += [
        ("Fits", f"{summary['fits']:,}"),
        ("Shards", f"{summary['shards']:,}"),
        (
            "Memory",
            f"about {summary['memory_bytes'] / 1e6:,.1f} MB to hold everything; with less, shards spill to disk",
        ),
    ]
    print(f"{title(checked)}\n{text_table(['', ''], rows, left=2)}")
    if summary["groups"]:
        print(f"\n{group_table(summary['groups'], checked.weights is not None)}")
    terminal.print_notes(summary["notes"])
