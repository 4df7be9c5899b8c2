"""Coverage of replicate errors, and size of joint tests: python benchmarks/study/design_based.py coverage|size

A sample depends on its design and its number alone.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.linalg import hadamard
from scipy.special import expit
from scipy.stats import chi2

import nestmix
from run import print_table

TRUTH = {"x": 0.4, "w": -0.3, "var(Intercept|school)": 0.5}
# The random part, the units that are sampled, and the schools in a region.
DESIGNS = {
    "two levels, schools sampled": ("(1 | school)", "school", 1),
    "three levels, regions sampled": ("(1 | region/school)", "region", 3),
    "three levels, schools sampled in fixed regions": ("(1 | region/school)", "school", 10),
}
ERRORS: dict[str, dict[str, Any]] = {
    "jackknife": {"replicates": {"method": "jackknife"}},
    "robust": {"vce": {"type": "robust"}},
}
_UNITS, _REPLICATES, _PUPILS = 60, 32, 10


def fit_survey(design: str, family: str, number: int) -> np.ndarray:
    """For each true value: the estimate, its error, and whether the interval covers. NaN if a fit failed."""
    random, sampled, in_region = DESIGNS[design]
    rng = np.random.default_rng([2027, list(DESIGNS).index(design), number])
    schools = _UNITS * (in_region if sampled == "region" else 1)
    school = np.repeat(np.arange(schools), _PUPILS)
    columns = {"school": school, "region": school // in_region, "x": rng.normal(size=len(school))}
    columns["w"] = rng.normal(size=schools)[school]
    eta = TRUTH["x"] * columns["x"] + TRUTH["w"] * columns["w"]
    eta += rng.normal(0, TRUTH["var(Intercept|school)"] ** 0.5, schools)[school]
    if "region" in random:
        eta += (rng if sampled == "region" else np.random.default_rng(0)).normal(0, 0.7, schools)[columns["region"]]
    columns["y"] = rng.normal(eta) if family == "gaussian" else rng.binomial(1, expit(eta))
    unit = columns[sampled]
    columns["weight"] = rng.uniform(0.5, 1.5, _UNITS)[unit]
    signs = hadamard(_REPLICATES)[:, 1 + unit // 2] * np.where(unit % 2, 1, -1)
    columns |= {f"rw{index}": columns["weight"] * (1 + row_signs / 2) for index, row_signs in enumerate(signs)}
    spec = {
        "formula": f"y ~ x + w + {random}",
        "family": family,
        "weights": {"columns": {sampled: "weight"}},
        "replicates": {"method": "fay", "rho": 0.5, "columns": "rw*", "replaces": "observation", "df": _UNITS / 2},
        "effects": False,
    }
    result = nestmix.fit(spec, pa.table(columns))
    if not (result.converged and result.fit["replicates_complete"][0].as_py()):
        return np.full((len(TRUTH), 3), np.nan)
    rows = result.estimates.to_pandas().set_index("name").loc[list(TRUTH)]
    truth = list(TRUTH.values())
    return np.column_stack([rows.estimate, rows.std_error, (rows.conf_low <= truth) & (rows.conf_high >= truth)])


def fit_null(errors: str, clusters: int, tested: int, number: int) -> tuple[float, float]:
    """The p-values of the overall test, as reported and from its χ², where every slope is zero."""
    rng = np.random.default_rng([2028, clusters, tested, number])
    group = np.repeat(np.arange(clusters), _PUPILS)
    columns = {f"x{index}": rng.normal(size=len(group)) for index in range(tested)}
    spec = {"formula": f"y ~ {' + '.join(columns)} + (1 | g)", "effects": False} | ERRORS[errors]
    table = pa.table(columns | {"g": group, "y": rng.normal(rng.normal(0, 0.7, clusters)[group])})
    fit = nestmix.fit(spec, table).fit.to_pylist()[0]
    return fit["wald_p"], float(chi2.sf(fit["wald_chi2"], tested))


def coverage(pool: ProcessPoolExecutor, samples: int) -> None:
    rows = []
    for design, family in [*((design, "gaussian") for design in DESIGNS), (next(iter(DESIGNS)), "bernoulli")]:
        outcomes = np.array(list(pool.map(partial(fit_survey, design, family), range(samples))))
        estimates, errors, covered = outcomes[~np.isnan(outcomes[:, 0, 0])].T
        ratios = np.sqrt(np.nanmean(errors**2, axis=1)) / estimates.std(axis=1, ddof=1)
        cells = [f"{100 * hits.mean():.1f}% ({ratio:.2f})" for hits, ratio in zip(covered, ratios, strict=True)]
        rows.append([design, family, covered.shape[1], *cells])
    print_table(["design", "family", "samples", "row-level slope", "school-level slope", "school variance"], rows)


def size(pool: ProcessPoolExecutor, samples: int) -> None:
    rows = []
    for clusters, tested in itertools.product((10, 30), (2, 8)):
        jackknife, robust = (
            (np.array(list(pool.map(partial(fit_null, errors, clusters, tested), range(samples)))) < 0.05).mean(axis=0)
            for errors in ERRORS
        )
        rows.append([clusters, tested, *(f"{100 * share:.1f}%" for share in (*jackknife, robust[0]))])
    print_table(
        ["clusters", "slopes tested", "jackknife, as reported", "jackknife, as χ²", "robust, as reported"], rows
    )


def main() -> None:
    parts = {"coverage": coverage, "size": size}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        parts[options.part](pool, options.samples)


if __name__ == "__main__":
    main()
