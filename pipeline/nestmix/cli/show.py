"""`nestmix show`."""

from nestmix.cli import options, output


def show(
    folder: options.ResultFolder,
    metric: options.Metric = options.MetricName.variance,
    level: options.Level = None,
    eform: options.Eform = False,
    odds_ratios: options.OddsRatios = False,
    irr: options.RateRatios = False,
    as_json: options.Json = False,
) -> None:
    """Print a saved result's tables again."""
    from nestmix.results.stored import Stored

    stored = Stored.open(folder)
    if as_json:
        output.print_json(output.summary_of(stored))
    else:
        output.print_result(stored, options.display_of(metric, level, eform, odds_ratios, irr))
