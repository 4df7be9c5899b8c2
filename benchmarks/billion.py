"""Data far larger than memory: python benchmarks/billion.py FOLDER [ROWS [MEMORY]]

Fits a linear model with three covariates and a random slope, by default to 1e9 rows under --memory 8GB. The rows come
in random order, 20 to a group on average, and every column has 32 bits. They are written to FOLDER in pieces, unless
they are there; with a MEMORY of "none", that is all. The data take 20 bytes a row, and the scratch files as much again.
"""

import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from measuring import fit, print_header, print_row

import nestmix

FORMULA = "y ~ x1 + x2 + x3 + (1 + x1 | g)"
TRUTH = {
    "Intercept": -0.3,
    "x1": 0.5,
    "x2": -0.3,
    "x3": 0.2,
    "var(Intercept|g)": 0.64,
    "var(x1|g)": 0.16,
    "cov(Intercept,x1|g)": 0.0,
    "var(Residual)": 1.0,
}
_ROWS_IN_A_FILE, _ROWS_AT_ONCE, _BYTES_IN_A_ROW = 20_000_000, 500_000, 20


def write_data(folder: Path, rows: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    effects = np.random.default_rng(0).standard_normal((rows // 20, 2), np.float32) * np.float32([0.8, 0.4])
    for number, first in enumerate(range(0, rows, _ROWS_IN_A_FILE)):
        if (path := folder / f"part-{number}.parquet").exists():
            continue
        rng, last = np.random.default_rng([1, number]), min(first + _ROWS_IN_A_FILE, rows)
        schema = _piece(rng, effects, 0).schema
        with pq.ParquetWriter(unfinished := folder / ".unfinished", schema, use_dictionary=False) as writer:
            for start in range(first, last, _ROWS_AT_ONCE):
                writer.write_table(_piece(rng, effects, min(_ROWS_AT_ONCE, last - start)))
        unfinished.rename(path)


def _piece(rng: np.random.Generator, effects: np.ndarray, rows: int) -> pa.Table:
    g = rng.integers(len(effects), size=rows, dtype=np.int32)
    (x1, x2, x3, noise), (level, slope) = rng.standard_normal((4, rows), np.float32), effects.take(g, axis=0).T
    y = TRUTH["Intercept"] + level + (TRUTH["x1"] + slope) * x1 + TRUTH["x2"] * x2 + TRUTH["x3"] * x3 + noise
    return pa.table({"y": y, "g": g, "x1": x1, "x2": x2, "x3": x3})


def _watch(scratch: Path, sizes: list[int], over: threading.Event) -> None:
    while not over.wait(0.5):
        sizes.append(0)
        for folder, _, names in os.walk(scratch):
            for name in names:
                with contextlib.suppress(OSError):
                    sizes[-1] += os.path.getsize(os.path.join(folder, name))


def main(place: str, rows: str = "1e9", memory: str = "8GB") -> None:
    folder, count = Path(place).absolute(), int(float(rows))
    if memory == "none":
        return write_data(folder / f"rows-{rows}", count)
    # A child writes them, so that this process stays small.
    subprocess.run([sys.executable, __file__, folder, rows, "none"], check=True)
    (spec := folder / f"{rows}.yaml").write_text(yaml.safe_dump({"data": f"rows-{rows}", "formula": FORMULA}))
    (scratch := folder / "scratch").mkdir(exist_ok=True)
    sizes, over = [0], threading.Event()
    threading.Thread(target=_watch, args=(scratch, sizes, over), daemon=True).start()
    run = fit(spec, "--memory", memory, "--scratch", scratch)
    over.set()
    print_header("Rows", "--memory", "Time", "Peak memory", "Log likelihood", "Peak scratch", "Of the columns' size")
    print_row(rows, memory, *run.cells(), f"{max(sizes) / 1e9:.2f} GB", f"{max(sizes) / count / _BYTES_IN_A_ROW:.2f}")
    print_header("Parameter", "Truth", "Estimate", "Error", "Errors off")
    for parameter in nestmix.load(spec.with_suffix(".result")).estimates.to_pylist():
        truth, estimate, error = TRUTH[parameter["name"]], parameter["estimate"], parameter["std_error"]
        print_row(parameter["name"], truth, f"{estimate:.6f}", f"{error:.6f}", f"{(estimate - truth) / error:.1f}")
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
