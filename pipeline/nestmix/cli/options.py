"""Options that several commands share."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from nestmix.errors import SpecError

if TYPE_CHECKING:
    from nestmix.results.display import Display


class MetricName(StrEnum):
    variance = "variance"
    sd = "sd"
    estimation = "estimation"


_WHERE, _SHOW = "Where it runs", "Display"

ResultFolder = Annotated[str, typer.Argument(metavar="DIR", help="A result folder or URL.")]
Data = Annotated[
    list[str] | None, typer.Option("--data", help="Data in place of the spec's: file, folder, glob or URL.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is at --out.")]
Json = Annotated[bool, typer.Option("--json", help="Print a JSON summary instead of the tables.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")]

Workers = Annotated[
    int | None, typer.Option(min=1, help="Start this many local worker processes.", rich_help_panel=_WHERE)
]
Scheduler = Annotated[
    str | None, typer.Option(help="Attach to the Dask scheduler at this address.", rich_help_panel=_WHERE)
]
SchedulerFile = Annotated[
    str | None, typer.Option(help="Attach through a Dask scheduler file.", rich_help_panel=_WHERE)
]
Cluster = Annotated[str | None, typer.Option(help="Start a cluster from this YAML profile.", rich_help_panel=_WHERE)]
Shards = Annotated[int | None, typer.Option(min=1, max=16_384, help="The number of shards.", rich_help_panel=_WHERE)]
Memory = Annotated[str | None, typer.Option(help="Bound each process, such as 2GB.", rich_help_panel=_WHERE)]
Scratch = Annotated[
    str | None, typer.Option(help="The folder for what does not fit in memory.", rich_help_panel=_WHERE)
]

Metric = Annotated[MetricName, typer.Option(help="The scale of the variance components.", rich_help_panel=_SHOW)]
Level = Annotated[float | None, typer.Option(help="The confidence level shown, in percent.", rich_help_panel=_SHOW)]
Eform = Annotated[bool, typer.Option("--eform", help="Exponentiate the coefficients.", rich_help_panel=_SHOW)]
OddsRatios = Annotated[bool, typer.Option("--or", help="Show odds ratios.", rich_help_panel=_SHOW)]
RateRatios = Annotated[bool, typer.Option("--irr", help="Show incidence-rate ratios.", rich_help_panel=_SHOW)]


def display_of(metric: MetricName, level: float | None, eform: bool, odds: bool, irr: bool) -> "Display":
    from nestmix.results.display import Display

    chosen = [name for name, flag in (("eform", eform), ("or", odds), ("irr", irr)) if flag]
    if len(chosen) > 1:
        raise SpecError("Choose one of --eform, --or and --irr.")
    return Display(metric.value, level, chosen[0] if chosen else None)
