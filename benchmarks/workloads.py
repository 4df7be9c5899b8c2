"""Seeded benchmark data: python benchmarks/workloads.py NAME ROWS OUT.parquet [GROUP_SIZE [ITEMS]]

Groups have 20 rows on average and unequal sizes, and rows come in random order. x7 is a group-level covariate.
"""

import sys
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.linalg import hadamard
from study_shapes import SHAPES, simulate_shape

_FIXED = "y ~ x1 + x2 + x3 + x4 + x5 + x6 + x7"
_SLOPES = (0.5, -0.3, 0.2, 0.1, -0.1, 0.05, 0.0)
REPLICATES, PLAUSIBLE_VALUES = 80, 10

# Each value is a spec without its data.
WORKLOADS: dict[str, dict[str, Any]] = {
    "linear2": {"formula": f"{_FIXED} + (1 + x1 | g)"},
    "linear3": {"formula": f"{_FIXED} + (1 | top/g)"},
    "crossed": {"formula": f"{_FIXED} + (1 | g) + (1 | item)"},
    "logit2": {"formula": f"{_FIXED} + (1 | g)", "family": "bernoulli"},
    "logit2slope": {"formula": f"{_FIXED} + (1 + x1 | g)", "family": "bernoulli"},
    "logit3": {"formula": f"{_FIXED} + (1 | top/g)", "family": "bernoulli"},
    "poisson2": {"formula": f"{_FIXED} + (1 | g)", "family": "poisson"},
    "survey": {
        "formula": f"{_FIXED} + (1 | g)",
        "weights": {"columns": {"observation": "w1", "g": "w2"}, "conditional": True},
    },
} | SHAPES


def simulate(name: str, rows: int, seed: int = 1, group_size: int = 20, items: int = 1_000) -> pa.Table:
    if name in SHAPES:
        return simulate_shape(name, rows, seed)
    spec, rng = WORKLOADS[name], np.random.default_rng(seed)
    count = max(rows // group_size, 2)
    g = rng.permutation(np.repeat(np.arange(count), rng.multinomial(rows, rng.dirichlet(np.full(count, 3.0)))))
    columns: dict[str, Any] = {"g": g}
    columns |= {f"x{index}": rng.normal(size=rows) for index in range(1, 7)} | {"x7": rng.normal(size=count)[g]}
    levels = rng.normal(0, 0.8, count)
    eta = levels[g] - 0.3 + sum(slope * columns[f"x{index}"] for index, slope in enumerate(_SLOPES, 1))
    if "x1 | g" in spec["formula"]:
        eta += rng.normal(0.15 * levels, 0.4)[g] * columns["x1"]
    for other, codes in (("top", lambda: g // 10), ("item", lambda: rng.integers(items, size=rows))):
        if other in spec["formula"]:
            columns[other] = codes()
            eta += rng.normal(0, 0.5, columns[other].max() + 1)[columns[other]]
    match spec.get("family"):
        case "bernoulli":
            columns["y"] = rng.binomial(1, 1 / (1 + np.exp(-eta))).astype(np.int8)
        case "poisson":
            columns["y"] = rng.poisson(np.exp(eta))
        case _:
            columns["y"] = rng.normal(eta)
    if "weights" in spec:
        columns |= _weights(rng, g, count)
        columns |= {f"pv{index + 1}": rng.normal(columns["y"], 0.3) for index in range(PLAUSIBLE_VALUES)}
    return pa.table(columns)


def _weights(rng: np.random.Generator, g: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Conditional row weights, group weights, and Fay's replicates (rho 0.5) of those, from pairs of groups."""
    of_groups, pairs = rng.uniform(1, 10, count), np.arange(count) // 2
    signs = hadamard(128)[:REPLICATES, 1 + pairs % (REPLICATES - 1)] * (-1) ** np.arange(count)
    replicates = {f"rw{index}": (of_groups * (1 + group_signs / 2))[g] for index, group_signs in enumerate(signs, 1)}
    return {"w1": rng.uniform(1, 3, len(g)), "w2": of_groups[g]} | replicates


if __name__ == "__main__":
    name, rows, out, *shape = sys.argv[1:]
    pq.write_table(simulate(name, int(float(rows)), 1, *map(int, shape)), out, row_group_size=500_000)
