"""`nestmix test`, `contrast` and `compare`: the questions that need no data."""

from typing import Annotated

import typer

from nestmix.cli import asking, options


def test(
    folder: options.ResultFolder,
    hypotheses: Annotated[
        list[str], typer.Argument(metavar="HYPOTHESIS...", help="Such as 'x1 = x2', or 'x1 / x2' for a combination.")
    ],
    level: asking.Level = None,
    eform: Annotated[bool, typer.Option("--eform", help="Exponentiate the combinations.")] = False,
    out: asking.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Estimate linear or nonlinear combinations of the parameters, and test them singly and jointly."""
    from nestmix.postestimation.hypotheses import wald_tests
    from nestmix.results.stored import Stored

    asking.answer(lambda: wald_tests(Stored.open(folder), hypotheses, level, eform), as_json, out, overwrite)


def contrast(
    folder: options.ResultFolder,
    terms: Annotated[
        list[str] | None, typer.Argument(metavar="TERM...", help="Such as a or a:b; all by default.")
    ] = None,
    pairwise: Annotated[bool, typer.Option("--pairwise", help="Compare the marginal means in pairs.")] = False,
    adjust: Annotated[str, typer.Option(help="none, bonferroni, sidak, holm, scheffe or tukey.")] = "none",
    at: asking.At = None,
    level: asking.Level = None,
    out: asking.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Test terms jointly, or compare the levels of factors in pairs."""
    from nestmix.postestimation.contrast import contrasts
    from nestmix.results.stored import Stored

    stored, values = Stored.open(folder), asking.values_at(at)
    asking.answer(
        lambda: contrasts(stored, terms or (), pairwise=pairwise, adjust=adjust, at=values, level=level),
        as_json,
        out,
        overwrite,
    )


def compare(
    folders: Annotated[list[str], typer.Argument(metavar="DIR...", help="Two or more results of the same sample.")],
    assume_nested: Annotated[
        bool, typer.Option("--assume-nested", help="Give the LR test even where the terms do not show the nesting.")
    ] = False,
    out: asking.Out = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """List AIC and BIC, and test each result against the one before it by the likelihood ratio."""
    from nestmix.postestimation.compare import comparison
    from nestmix.results.stored import Stored
    from nestmix.storage import redact

    results = [(redact(folder), Stored.open(folder)) for folder in folders]
    asking.answer(lambda: comparison(results, assume_nested), as_json, out, overwrite)
