"""Coverage with few groups: python benchmarks/study/few_groups.py [--samples 600] [--save FILE.parquet]

The samples of one size and structure are the by-groups of one batch.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import nestmix
from run import print_table

SIZES = (8, 15, 30)
STRUCTURES = ("(1 | a)", "(1 + x | a)", "(1 | a/b)", "(1 | a) + (1 | item)")
ADVISED = {"df": "kenward-roger", "interval": "profile"}
LOGIT = {"family": "bernoulli", "formula": "passed ~ x + w + (1 | a)"}
METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "kenward-roger and profile": ADVISED,
    "satterthwaite": {"df": "satterthwaite"},
    "ML, profile": {"method": "ml", "interval": "profile"},
    "robust": {"vce": {"type": "robust"}},
    "robust, design": {"vce": {"type": "robust"}, "df": "design"},
    "cr2": {"vce": {"type": "cr2"}},
    "logit, default": LOGIT,
    "logit, profile": LOGIT | {"interval": "profile"},
}
TARGETS = {"x": "row-level slope", "w": "group-level slope", "var(I": "group variances", "var(R": "residual variance"}


def sample(groups: int, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows and the true values. The structures take turns, and so do even groups of 12 rows and uneven ones."""
    rng = np.random.default_rng([18, groups, number])
    sizes = np.full(groups, 12) if number // len(STRUCTURES) % 2 else 2 + rng.lognormal(2, 0.8, groups).astype(int)
    a = np.repeat(np.arange(groups), sizes)
    columns = {"a": a, "b": 3 * a + rng.integers(3, size=len(a)), "item": rng.integers(groups, size=len(a))}
    x, w, truth = rng.normal(size=len(a)), rng.normal(size=groups)[a], {"x": 0.4, "w": -0.3, "var(Residual)": 1.0}
    eta = 0.2 + 0.4 * x - 0.3 * w
    effects = [("Intercept", "a", 1.0), ("x", "a", x), ("Intercept", "b", 1.0), ("Intercept", "item", 1.0)]
    for term, group, values in (effects[at] for at in {0, number % len(STRUCTURES)}):
        variance = truth[f"var({term}|{group})"] = float(rng.choice([0.05, 0.25, 1.0]))
        eta += rng.normal(0, variance**0.5, 3 * groups)[columns[group]] * values
    columns |= {"x": x, "w": w, "y": rng.normal(eta), "passed": rng.binomial(1, expit(eta))}
    truths = pd.DataFrame({"sample": number, "name": list(truth), "truth": list(truth.values())})
    return pd.DataFrame(columns).assign(sample=number), truths


def trial(groups: int, structure: int, samples: int) -> pd.DataFrame:
    """A row for each method, sample and true value. A fit that fails, or an end that is missing, is a miss."""
    drawn = [sample(groups, number) for number in range(structure, samples, len(STRUCTURES))]
    rows, truths = map(pd.concat, zip(*drawn, strict=True))
    by_method = []
    for method, keys in METHODS.items():
        if ("vce" in keys and "item" in STRUCTURES[structure]) or ("family" in keys and structure):
            continue
        # Profiles of the coefficients are dear, so they get a third of the samples.
        count = samples // 3 if "method" in keys else samples
        spec = {"formula": f"y ~ x + w + {STRUCTURES[structure]}", "by": "sample", "effects": False} | keys
        result = nestmix.fit(spec, rows[rows["sample"] < count])
        judged = truths[(truths["sample"] < count) & ((truths.name != "var(Residual)") | ("family" not in keys))]
        judged = judged.merge(result.estimates.to_pandas(), how="left")
        judged = judged.merge(result.fit.to_pandas()[["sample", "converged"]])
        judged["hit"] = judged.converged & (judged.conf_low <= judged.truth) & (judged.truth <= judged.conf_high)
        by_method.append(judged.assign(method=method, groups=groups))
    return pd.concat(by_method)


def cell(hits: pd.DataFrame) -> str:
    """The coverage, and its Monte Carlo error with the samples as clusters."""
    if hits.empty:
        return ""
    error = np.linalg.norm((hits.hit - hits.hit.mean()).groupby(hits["sample"].to_numpy()).sum()) / len(hits)
    return f"{100 * hits.hit.mean():.1f} ± {100 * error:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--save", type=Path)
    options = parser.parse_args()
    intervals = pd.concat(trial(groups, at, options.samples) for groups in SIZES for at in range(len(STRUCTURES)))
    if options.save:
        intervals.to_parquet(options.save)
    intervals["target"] = [TARGETS.get(name[:5], "group variances") for name in intervals.name]
    rows = []
    for method, groups in ((method, groups) for method in METHODS for groups in SIZES):
        chosen = intervals[(intervals.method == method) & (intervals.groups == groups)]
        cells = [cell(chosen[chosen.target == target]) for target in TARGETS.values()]
        rows.append([method, groups, chosen["sample"].nunique(), *cells])
    print_table(["method", "groups", "samples", *TARGETS.values()], rows)
    print(f"{intervals[~intervals.converged].groupby(['method', 'groups', 'sample']).ngroups} fit(s) did not converge.")


if __name__ == "__main__":
    main()
