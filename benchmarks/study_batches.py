"""Times the batches of real studies: python benchmarks/study_batches.py [BATCH ...] [--workers N]

A time is that of the whole command, in one run, after a small batch of the same kind has compiled the kernels.
"""

import argparse
import resource
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from measuring import fit, print_header, print_row
from workloads import PLAUSIBLE_VALUES, REPLICATES, WORKLOADS, simulate

Study = tuple[pa.Table, dict[str, Any], int]
"""The data, the spec, and the number of fits."""


def assessment(countries: int) -> Study:
    """Each country has about 7,500 pupils in 250 schools."""
    pupils = simulate("survey", 7_500 * countries, group_size=30)
    spec = {
        "formula": "y ~ x1 + x2 + x3 + (1 + x1 | g)",
        "by": "country",
        "weights": WORKLOADS["survey"]["weights"],
        "replicates": {"method": "fay", "rho": 0.5, "columns": "rw*"},
        "plausible_values": {"y": "pv*"},
    }
    table = pupils.append_column("country", pa.array(pupils["g"].to_numpy() // 250))
    return table, spec, countries * PLAUSIBLE_VALUES * (REPLICATES + 1)


def genes(count: int) -> Study:
    """Counts of each gene in 10,000 cells of 40 donors."""
    rng = np.random.default_rng(1)
    gene, cell = np.divmod(np.arange(10_000 * count), 10_000)
    donor, depth = cell % 40, rng.lognormal(0, 0.4, 10_000)[cell]
    mean = depth * np.exp(rng.normal(size=count)[gene] + rng.normal(0, 0.3, (count, 40))[gene, donor])
    reads = rng.poisson(mean * rng.gamma(2, 0.5, len(cell)))
    table = pa.table({"gene": gene, "donor": donor, "case": donor % 2, "depth": depth, "reads": reads})
    return (
        table,
        {"formula": "reads ~ case + (1 | donor)", "family": "nbinomial", "exposure": "depth", "by": "gene"},
        count,
    )


def trials(count: int) -> Study:
    """Each has 200 patients at six visits. A quarter of them drop out."""
    rng, patients = np.random.default_rng(1), 200 * count
    patient, visit = np.divmod(np.arange(6 * patients), 6)
    score = rng.multivariate_normal(np.zeros(6), 0.7 ** np.abs(np.arange(6) - np.arange(6)[:, None]), patients).ravel()
    table = pa.table({"trial": patient // 200, "patient": patient, "visit": visit, "arm": patient % 2, "score": score})
    residuals = {"structure": "unstructured", "time": "visit", "group": "patient"}
    spec = {"formula": "score ~ arm * C(visit)", "residuals": residuals, "df": "kenward-roger", "by": "trial"}
    return table.filter(visit <= rng.integers(20, size=patients)[patient]), spec, count


def draws(count: int) -> Study:
    """A parametric bootstrap of 7,000 binary answers, with subjects crossed with items."""
    table = simulate("crossed", 7_000, items=25)
    spec = {
        "formula": "right ~ x1 + x2 + (1 | g) + (1 | item)",
        "family": "bernoulli",
        "derive": {"right": "y > 0"},
        "replicates": {"method": "parametric", "count": count, "seed": 1},
    }
    return table, spec, count + 1


BATCHES: dict[str, tuple[Callable[[int], Study], int]] = {
    "assessment": (assessment, 80),
    "genes": (genes, 200),
    "trials": (trials, 500),
    "draws": (draws, 1_000),
}


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(study: Study, options: list[str]) -> list[str]:
    """The cells of a study's row."""
    table, spec, fits = study
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(table, Path(folder) / "rows.parquet")
        (path := Path(folder) / "spec.yaml").write_text(yaml.safe_dump({"data": "rows.parquet", **spec}))
        before = processor_seconds()
        seconds = fit(path, *options).seconds
    busy = (processor_seconds() - before) / seconds
    return [f"{table.num_rows:,}", f"{fits:,}", f"{seconds:.1f} s", f"{busy:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batches", nargs="*", default=list(BATCHES), metavar="BATCH")
    parser.add_argument("--workers", help="a local cluster of so many workers, in place of the default")
    options = parser.parse_args()
    if unknown := set(options.batches) - set(BATCHES):
        sys.exit(f"No batch is called {min(unknown)}.")
    flags = ["--workers", options.workers] if options.workers else []
    print_header("Batch", "Rows", "Fits", "Time", "Busy cores")
    for name in options.batches:
        make, units = BATCHES[name]
        timed(make(2), [])
        print_row(name, *timed(make(units), flags))


if __name__ == "__main__":
    main()
