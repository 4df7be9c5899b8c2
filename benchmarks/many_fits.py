"""Times batches of small fits beside a loop over glmm: python benchmarks/many_fits.py [BATCH ...] [--peer-python PATH]

nestmix prints its summary and writes its whole result. The log likelihoods are sums over all the fits.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from measuring import HERE, measure, print_header, print_row

_INTERCEPTS = "y ~ age + dose + (1 | donor)"
# Each has its number of fits, and a spec without its data.
BATCHES: dict[str, tuple[int, dict[str, Any]]] = {
    "genes": (2_000, {"formula": _INTERCEPTS, "by": "gene"}),
    "genome": (20_000, {"formula": _INTERCEPTS, "by": "gene"}),
    "uneven-slopes": (2_000, {"formula": "y ~ age + dose + (1 + dose | donor)", "by": "gene"}),
    "genes-logit": (2_000, {"formula": _INTERCEPTS, "by": "gene", "family": "bernoulli"}),
    "rolling": (5_000, {"formula": _INTERCEPTS, "rolling": {"time": "day", "window": 30}}),
}


def simulate(name: str) -> pa.Table:
    """50 donors give 4 samples of every gene; in uneven-slopes, a gene keeps 40 to 100% of them. A day has 20 rows."""
    (fits, spec), rng = BATCHES[name], np.random.default_rng(7)
    if rolling := spec.get("rolling"):
        day, donor = np.divmod(np.arange(20 * (fits + rolling["window"] - 1)), 20)
        columns, units = {"day": day, "donor": donor}, donor
    else:
        gene, sample = np.divmod(np.arange(200 * fits), 200)
        kept = rng.random(len(gene)) < (rng.uniform(0.4, 1, fits)[gene] if name == "uneven-slopes" else 1)
        columns, units = {"gene": gene[kept], "donor": sample[kept] // 4}, (gene * 50 + sample // 4)[kept]
    (age, dose), (levels, slopes) = rng.normal(size=(2, len(units))), rng.normal(size=(2, units.max() + 1))
    eta = 0.2 + 0.3 * age + (0.4 * slopes[units] * (name == "uneven-slopes") - 0.5) * dose + 0.8 * levels[units]
    y = (eta > rng.logistic(size=len(eta))) * 1 if "family" in spec else eta + rng.normal(size=len(eta))
    return pa.table({"y": y, "age": age, "dose": dose, **columns})


def ours(spec: Path) -> tuple[float, float, int]:
    """The seconds, the log likelihood, and the number of files."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "nestmix", "fit", spec, "--out", out], check=True, capture_output=True)
        seconds, values = time.perf_counter() - began, pq.read_table(Path(out) / "fit.parquet")["log_likelihood"]
        return seconds, float(np.sum(values)), sum(path.is_file() for path in Path(out).rglob("*"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("batches", nargs="*", default=list(BATCHES), metavar="BATCH")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has glmm and pyarrow")
    parser.add_argument("--repeats", type=int, default=3, help="the two take turns, and each has its median time")
    options = parser.parse_args()
    if unknown := set(options.batches) - set(BATCHES):
        parser.error(f"no batch is called {min(unknown)}")
    print_header("Batch", "Fits", "Rows", "Ratio", "nestmix", "Files", "Log likelihood", "glmm", "Log likelihood")
    for name in options.batches:
        with tempfile.TemporaryDirectory() as folder:
            (fits, spec), data, path = BATCHES[name], Path(folder) / "rows.parquet", Path(folder) / "spec.yaml"
            pq.write_table(table := simulate(name), data)
            path.write_text(yaml.safe_dump({"data": data.name, **spec}))
            family = "binomial" if "family" in spec else "gaussian"
            apart = spec["rolling"].values() if "rolling" in spec else [spec["by"]]
            peer = [options.peer_python, HERE / "peers/loop_glmm.py", data, spec["formula"], family, *apart]
            turns = [(ours(path), measure(peer)) for _ in range(options.repeats)]
        our_seconds, peer_seconds = np.median([(first[0], second.seconds) for first, second in turns], axis=0)
        (_, value, files), theirs = turns[0][0], turns[0][1].answer["log_likelihood"]
        counts = f"{fits:,}", f"{table.num_rows:,}"
        print_row(
            name,
            *counts,
            f"{peer_seconds / our_seconds:.1f}×",
            f"{our_seconds:.1f} s",
            files,
            f"{value:.2f}",
            f"{peer_seconds:.1f} s",
            f"{theirs:.2f}",
        )


if __name__ == "__main__":
    main()
