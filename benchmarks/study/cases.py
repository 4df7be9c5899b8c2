"""Seeded models and data for the simulation study. A case depends on its number alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import stats
from scipy.special import expit, ndtr

FAMILIES: dict[str, dict[str, Any]] = {
    "linear": {},
    "linear ML": {"method": "ml"},
    "logit": {"family": "bernoulli"},
    "probit": {"family": "binomial", "link": "probit", "trials": "n"},
    "cloglog": {"family": "bernoulli", "link": "cloglog"},
    "poisson": {"family": "poisson"},
    "nbinomial": {"family": "nbinomial"},
    "gamma": {"family": "gamma"},
    "ordinal": {"family": "ordinal"},
}
FURTHER_FAMILIES: dict[str, dict[str, Any]] = {
    "inflated poisson": {"family": "poisson", "zero_inflation": "1 + x"},
    "inflated nbinomial": {"family": "nbinomial", "zero_inflation": "1"},
    "truncated poisson": {"family": "poisson", "truncated": True},
    "truncated nbinomial": {"family": "nbinomial", "truncated": True},
    "beta": {"family": "beta"},
    "betabinomial": {"family": "betabinomial", "trials": "n"},
}
# The cases from this number on are of the further families.
FURTHER = 1_000_000
STRUCTURES = {
    "two levels": "(1 | a)",
    "slopes": "(1 + x | a)",
    "three levels": "(1 | a/b)",
    "four levels": "(1 | a/b/c)",
    "crossed": "(1 | a) + (1 | item)",
}
SLOPES = {"x": 0.4, "w": -0.3}
_DEVIATIONS, _CHANCES = (0.0, 0.05, 0.5, 1.0, 2.0), (0.12, 0.12, 0.36, 0.3, 0.1)


@dataclass(frozen=True)
class Case:
    """`truth` has the true values, by the names of the estimates. x varies by row, and w by top-level group."""

    traits: dict[str, Any]
    spec: dict[str, Any]
    table: pa.Table
    truth: dict[str, float]


def make_case(number: int) -> Case:
    rng = np.random.default_rng([2026, number])
    families = FURTHER_FAMILIES if number >= FURTHER else FAMILIES
    family = list(families)[number % len(families)]
    structure = list(STRUCTURES)[number % len(STRUCTURES)]
    groups, sizes = int(rng.choice([8, 30, 100])), str(rng.choice(["small", "even", "uneven"]))
    weighted = structure != "crossed" and rng.random() < 0.2
    columns = _groupings(rng, groups, {"three levels": 2, "four levels": 3}.get(structure, 1), sizes)
    rows = len(columns["a"])
    if structure == "crossed":
        columns["item"] = rng.integers(max(min(groups, rows // 5), 3), size=rows)
    eta, truth = np.full(rows, 0.2), dict(SLOPES)
    for name, codes in list(columns.items()):
        # Counts and hazards grow as the exponential of the effects' sum, so only the top level's may be large.
        deviation = min(rng.choice(_DEVIATIONS, p=_CHANCES), 2.0 if name == "a" else 1.0)
        eta += rng.normal(0, deviation, codes.max() + 1)[codes]
        truth[f"var(Intercept|{name})"] = deviation**2
    columns |= {"x": rng.normal(size=rows), "w": rng.normal(size=groups)[columns["a"]], "n": rng.integers(1, 9, rows)}
    eta += SLOPES["x"] * columns["x"] + SLOPES["w"] * columns["w"]
    if structure == "slopes":
        deviation = rng.choice(_DEVIATIONS, p=_CHANCES) / 2
        eta += rng.normal(0, deviation, groups)[columns["a"]] * columns["x"]
        truth["var(x|a)"] = deviation**2
    columns["y"] = _response(rng, family, eta, columns["n"], columns["x"])
    spec = {"formula": f"y ~ x + w + {STRUCTURES[structure]}", **families[family]}
    if weighted:
        # The largest of 100 such weights is some thousand times the least, in units of a million.
        columns["weight"] = 1e6 * rng.lognormal(0, 1.5, groups)[columns["a"]]
        spec["weights"] = {"columns": {"a": "weight"}}
    traits = {"family": family, "structure": structure, "groups": groups, "sizes": sizes, "weighted": bool(weighted)}
    return Case(traits, spec, pa.table(columns), truth)


def _groupings(rng: np.random.Generator, groups: int, depth: int, sizes: str) -> dict[str, np.ndarray]:
    codes = [np.arange(groups)]
    for level in range(depth):
        count = len(codes[-1])
        rows = {
            "small": rng.integers(1, 5, count),
            "even": np.full(count, 10 // depth),
            "uneven": np.ceil(rng.lognormal(2 - depth / 2, 1.1, count)).astype(int),
        }[sizes]
        parents = np.repeat(np.arange(count), rows if level + 1 == depth else rng.integers(1, 4, count))
        codes = [level_codes[parents] for level_codes in codes] + [np.arange(len(parents))]
    return dict(zip("abc", codes[:-1], strict=False))


def _response(rng: np.random.Generator, family: str, eta: np.ndarray, trials: np.ndarray, x: np.ndarray) -> np.ndarray:
    match family:
        case "logit":
            return rng.binomial(1, expit(eta))
        case "probit":
            return rng.binomial(trials, ndtr(eta))
        case "cloglog":
            return rng.binomial(1, -np.expm1(-np.exp(eta - 0.7)))
        case "poisson":
            return rng.poisson(np.exp(eta))
        case "nbinomial":
            return rng.poisson(rng.gamma(2, np.exp(eta) / 2))
        case "gamma":
            return rng.gamma(3, np.exp(eta) / 3)
        case "ordinal":
            return np.digitize(eta + rng.logistic(size=len(eta)), [-1.0, 0.2, 1.4])
        case "inflated poisson":
            return rng.poisson(np.exp(eta + 0.8)) * (rng.logistic(size=len(eta)) > 0.5 * x - 1)
        case "inflated nbinomial":
            return rng.poisson(rng.gamma(2, np.exp(eta + 0.8) / 2)) * (rng.random(len(eta)) > rng.choice([0, 0.3, 0.3]))
        case "truncated poisson" | "truncated nbinomial":
            mean = np.exp(eta + 0.8)
            counts = stats.poisson(mean) if family.endswith("poisson") else stats.nbinom(2, 2 / (2 + mean))
            return np.maximum(counts.ppf(rng.uniform(counts.pmf(0), 1)), 1)
        case "beta":
            return rng.beta(20 * expit(eta), 20 * expit(-eta)).clip(1e-12, 1 - 1e-12)
        case "betabinomial":
            phi = rng.choice([5, 5, 1e9])
            return rng.binomial(trials, rng.beta(phi * expit(eta), phi * expit(-eta)))
    return rng.normal(eta)
