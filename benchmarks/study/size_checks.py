"""For each command, the tests of a true null and the intervals around a true value that it can print."""

import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from null_trials import (
    ALPHA,
    CUT,
    INFLATION,
    INTERCEPT,
    MONTHS,
    NULL_TERMS,
    RHO,
    SLOPE,
    SLOPE_VARIANCE,
    VALUES,
    VARIANCE,
    Trials,
    covers,
    rejects,
    rows_of,
)
from scipy.special import expit, logit

import nestmix

Outcomes = Iterator[tuple[str, str, int, pd.Series]]
"""The command, the figure, its nominal percentage, and by sample whether it rejected or covered."""

ADJUSTMENTS = ("bonferroni", "sidak", "holm", "scheffe", "tukey")
GROUP_VARIANCE = "var(Intercept|id)"


def estimates(trials: Trials) -> Outcomes:
    table = trials.sloped.estimates
    yield "fit", "coefficient of the rows", 5, rejects(trials.null.estimates, name="month")
    yield "fit", "coefficient of the groups", 5, rejects(trials.null.estimates, name="region[T.south]")
    yield "fit", "overall Wald test", 5, rejects(trials.null.fit, "wald_p")
    yield "fit", "LR test of one variance", 5, rejects(trials.fit("plain ~ x + (1 | id)").fit, "lr_p")
    yield "fit", "coefficient", 95, covers(table, SLOPE, name="x")
    yield "fit", "variance of the groups", 95, covers(table, VARIANCE, name=GROUP_VARIANCE)
    if trials.linear:
        yield "fit", "residual variance", 95, covers(table, 1.0, name="var(Residual)")
    residual = 1.0 if trials.linear else np.pi**2 / 3
    yield "show", "intraclass correlation", 95, covers(trials.sloped.table("icc"), VARIANCE / (VARIANCE + residual))


def other_parameters(trials: Trials) -> Outcomes:
    if trials.linear:
        keys: dict[str, Any] = {"residuals": {"structure": "ar", "time": "visit", "group": "id"}}
        yield "fit", "AR(1) correlation", 95, covers(trials.fit("serial ~ x", **keys).estimates, RHO, name="rho")
        keys = {"derive": {"day": "7 * visit"}, "residuals": keys["residuals"] | {"time": "day"}}
        weekly = trials.fit("serial ~ x", **keys).estimates
        yield "fit", "AR(1) correlation, weekly days", 95, covers(weekly, RHO ** (1 / 7), name="rho")
        return
    ordinal = trials.fit("grade ~ x + month + (1 | id)", family="ordinal")
    yield "fit", "ordinal cutpoint", 95, covers(ordinal.estimates, CUT, name="cut2")
    contrasts = ordinal.margins(at={"month": [0, 6, 12]}, contrast="reference")
    yield "margins", "joint, three months, ordinal", 5, rejects(contrasts, contrast="joint")
    spread = trials.fit("spread ~ x + (1 | id)", family="nbinomial")
    yield "fit", "negative binomial dispersion", 95, covers(spread.estimates, ALPHA, name="alpha")
    poisson = trials.fit("count ~ x + (1 | id)", family="poisson")
    compared = poisson.compare(trials.fit("count ~ x + (1 | id)", family="nbinomial"))
    yield "compare", "Poisson against negative binomial", 5, rejects(compared, "lr_p")


def zero_inflation(trials: Trials) -> Outcomes:
    if trials.linear:
        return
    keys: dict[str, Any] = {"family": "poisson", "zero_inflation": "1"}
    inflated = trials.fit("inflated ~ x + (1 | id)", **keys)
    yield "fit", "zero inflation", 95, covers(inflated.estimates, logit(INFLATION), name="zi:Intercept")
    poisson = trials.fit("count ~ x + (1 | id)", family="poisson")
    compared = poisson.compare(trials.fit("count ~ x + (1 | id)", **keys))
    yield "compare", "Poisson against zero-inflated", 5, rejects(compared, "lr_p")


def hypotheses(trials: Trials) -> Outcomes:
    table = trials.null.test("arm[T.b] = arm[T.c]", "month")
    yield "test", "linear", 5, rejects(table, hypothesis="arm[T.b] = arm[T.c]")
    yield "test", "joint", 5, rejects(table, hypothesis="joint")
    ratio = f"x / sqrt({GROUP_VARIANCE})"
    table = trials.sloped.test(f"{ratio} = {SLOPE / VARIANCE**0.5}", "exp(arm[T.b]) = 1")
    yield "test", "joint, nonlinear", 5, rejects(table, hypothesis="joint")
    yield "test", "nonlinear", 95, covers(trials.sloped.test(ratio), SLOPE / VARIANCE**0.5)


def contrasts(trials: Trials) -> Outcomes:
    yield "contrast", "term", 5, rejects(trials.null.contrast("arm"))
    yield "contrast", "pair", 95, covers(trials.null.contrast("arm", pairwise=True), 0.0)
    for method in ADJUSTMENTS:
        table = trials.null.contrast("arm", pairwise=True, adjust=method)
        yield "contrast", f"any pair, {method}", 5, rejects(table).groupby(level=0).any()
    yield "contrast", "all pairs, tukey", 95, covers(table, 0.0).groupby(level=0).all()


def margins(trials: Trials) -> Outcomes:
    yield "margins", "margin", 95, covers(trials.sloped.margins(), trials.averaged(trials.mean))
    truth = SLOPE * trials.averaged(lambda eta: trials.mean(eta, slope=True))
    yield "margins", "marginal effect", 95, covers(trials.sloped.margins(dydx="x"), truth)
    table = trials.null.margins("arm", contrast="reference")
    yield "margins", "difference", 5, rejects(table, contrast="b - a")
    yield "margins", "joint, one factor", 5, rejects(table, contrast="joint")
    questions = {
        "two additive factors": trials.null.margins("arm", "region", contrast="reference"),
        "three months": trials.null.margins(at={"month": MONTHS[::2]}, contrast="adjacent"),
        "`--over` five months": trials.null.margins(over="month", contrast="reference", fixed_only=True),
    }
    if not trials.linear:
        questions["effects in three arms"] = trials.sloped.margins("arm", dydx="x", contrast="reference")
    for name, table in questions.items():
        yield "margins", f"joint, {name}", 5, rejects(table, contrast="joint")


def comparisons(trials: Trials) -> Outcomes:
    keys = {"method": "ml"}
    small, large = (trials.fit(f"flat ~ {terms} + (1 | id)", **keys) for terms in ("1", NULL_TERMS))
    yield "compare", "fixed effects", 5, rejects(small.compare(large), "lr_p")


def random_slopes(trials: Trials) -> Outcomes:
    keys = {} if trials.linear else {"integration": {"points": 5, "check": False}}
    small, large = (trials.fit(f"y ~ x + ({terms} | id)", **keys) for terms in ("1", "1 + x"))
    converged = rows_of(large.fit).converged
    if not converged.all():
        keys["where"] = " and ".join(f"sample != {number}" for number in converged.index[~converged])
        small, large = (trials.fit(f"y ~ x + ({terms} | id)", **keys) for terms in ("1", "1 + x"))
    yield "compare", "a random slope and its covariance", 5, rejects(small.compare(large), "lr_p")
    sloped = trials.fit("sloped ~ x + (1 + x | id)", **keys)
    yield "fit", "covariance", 95, covers(sloped.estimates, 0.0, kind="covariance")
    shown = _paper_table(sloped, metric="sd", eform=not trials.linear)
    yield "table", "coefficient or odds ratio", 95, covers(shown, SLOPE if trials.linear else np.exp(SLOPE), term="x")
    yield "table", "standard deviation of a slope", 95, covers(shown, SLOPE_VARIANCE**0.5, term="sd(x|id)")
    yield "table", "correlation", 95, covers(shown, 0.0, term="corr(Intercept,x|id)")
    yield "table", "stars", 5, rows_of(_paper_table(trials.null), term="month").stars.notna()


def _paper_table(result: nestmix.Result, **options: Any) -> pa.Table:
    """The cells of a table, a row for each term and sample."""
    text = nestmix.table(result, ci=True, stars=True, digits=6, **options).text("csv")
    wide = pd.read_csv(io.StringIO(text), index_col="term", dtype=str)
    columns = []
    for number, first in zip(result.fit["sample"].to_pylist(), range(0, wide.shape[1], 4), strict=True):
        cells = wide.iloc[:, first + 1 : first + 4].set_axis(["conf_low", "conf_high", "stars"], axis=1)
        columns.append(cells.astype({"conf_low": float, "conf_high": float}).assign(sample=number).reset_index())
    return pa.Table.from_pandas(pd.concat(columns, ignore_index=True))


def predictions(trials: Trials) -> Outcomes:
    """`predict` prints standard errors, so these intervals are 1.96 of them to either side."""
    rows = trials.rows
    statistics = ["xb", "stdp", "reffects", "reses"]
    predicted = trials.sloped.predict(rows, statistics).to_pandas()
    mean = trials.sloped.predict(rows, expressions={"mean": "_mu"}, fixed_only=True).to_pandas()
    eta = INTERCEPT + SLOPE * rows.x
    checks = {
        "`stdp`": (predicted.xb - eta, predicted.stdp),
        "`--expression`": (mean["mean"] - (eta if trials.linear else expit(eta)), mean.mean_std_error),
        "`reses`": (predicted["reffects(Intercept|id)"] - rows.effect, predicted["reses(Intercept|id)"]),
    }
    for name, (miss, error) in checks.items():
        yield "predict", name, 95, (miss.abs() <= 1.96 * error).set_axis(rows["sample"])


def _joint_tests(result: nestmix.Result, method: str) -> Outcomes:
    yield "fit", f"overall Wald test, {method}", 5, rejects(result.fit, "wald_p")
    yield "contrast", f"term, {method}", 5, rejects(result.contrast("arm"))
    yield "contrast", f"pair, {method}", 95, covers(result.contrast("arm", pairwise=True), 0.0)


def small_samples(trials: Trials) -> Outcomes:
    methods: dict[str, dict[str, Any]] = {"robust with `df: design`": {"vce": {"type": "robust"}, "df": "design"}}
    if trials.linear:
        methods |= {"Satterthwaite": {"df": "satterthwaite"}, "Kenward-Roger": {"df": "kenward-roger"}}
        methods["CR2"] = {"vce": {"type": "cr2"}}
    for method, keys in methods.items():
        yield from _joint_tests(trials.fit(f"flat ~ {NULL_TERMS} + (1 | id)", **keys), method)


def plausible_values(trials: Trials) -> Outcomes:
    """In the linear model the values are of the response, and in the logit of a covariate."""
    pooled = {"plausible_values": {"value": VALUES}}
    if trials.linear:
        keys = {"derive": {"score": "value + effect"}, "df": "kenward-roger"}
        result = trials.fit(f"score ~ {NULL_TERMS} + (1 | id)", **pooled, **keys)
    else:
        result = trials.fit("flat ~ value + arm + (1 | id)", **pooled)
    yield from _joint_tests(result, "plausible values")
    slope = "month" if trials.linear else "value"
    yield "margins", "marginal effect, plausible values", 95, covers(result.margins(dydx=slope), 0.0)


def resampling(trials: Trials) -> Outcomes:
    replicates = {"method": "bootstrap", "count": 99, "seed": trials.numbers.start}
    methods = {kind: {"replicates": replicates | {"interval": kind}} for kind in ("percentile", "bc")}
    for method, keys in (methods | {"profile": {"interval": "profile"}}).items():
        table = trials.fit("y ~ x + (1 | id)", method="ml", **keys).estimates
        yield "fit", f"coefficient, `{method}`", 95, covers(table, SLOPE, name="x")
        yield "fit", f"variance of the groups, `{method}`", 95, covers(table, VARIANCE, name=GROUP_VARIANCE)


CHECKS: dict[Callable[[Trials], Outcomes], int] = {
    **dict.fromkeys([estimates, hypotheses, contrasts, margins, comparisons, predictions, small_samples], 1),
    **dict.fromkeys([other_parameters, random_slopes, plausible_values], 2),
    zero_inflation: 4,
    resampling: 8,
}
"""Each with its thinning: a dear check takes only one in so many batches."""
