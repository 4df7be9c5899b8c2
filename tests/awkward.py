"""Awkward but ordinary data, and two ways to check a fit of them that share nothing with the fast paths."""

import re

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import linalg, special

import nestmix
from dense import gradient, same
from support import statistics


def awkward_frame(seed, ratio=1.0, rows=480, groups=30, items=14):
    """Uneven groups `g`, with `sub` inside them and `item` across them. `ratio` is var(g) over the residual variance.

    `state` has 12 levels, of which the first and the last are rare, and each lies in one `zone`. `site` is constant
    within groups. `year` and `stamp` are raw, and `pop` is a million times larger in the last state than in the first.
    """
    rng = np.random.default_rng(seed)
    shares = rng.lognormal(0, 1, groups)
    g = np.sort(np.concatenate([np.arange(groups), rng.choice(groups, rows - groups, p=shares / shares.sum())]))
    # Every state is seen twice in every year, and the rare ones no more than that.
    state = np.concatenate([np.repeat(np.arange(12), 8), rng.integers(1, 11, rows - 96)])
    year = 2017 + np.concatenate([np.arange(96) // 2 % 4, rng.integers(0, 4, rows - 96)])
    paired = np.arange(rows) < 96
    outcome = np.arange(rows) % 2
    order = rng.permutation(rows)
    state, year, paired, outcome = state[order], year[order], paired[order], outcome[order]
    frame = pd.DataFrame(
        {
            "g": g,
            "sub": 3 * g + rng.integers(0, 3, rows),
            "item": rng.integers(0, items, rows),
            "visit": np.arange(rows) - np.searchsorted(g, g),
            "state": [f"s{code:02}" for code in state],
            "zone": [f"z{min(code, 9)}" for code in state],
            "site": [f"t{code % 10}" for code in g],
            "arm": rng.choice(["a", "b"], rows),
            "year": year,
            "stamp": 1.7e9 + rng.integers(0, 30 * 86_400, rows),
            "pop": np.round(10 ** (3 + 6 * state / 11) * rng.uniform(0.9, 1.1, rows)),
            "x": rng.normal(size=rows),
            "row_weight": rng.uniform(0.5, 3, rows),
            "group_weight": rng.uniform(1, 40, groups)[g],
        }
    )
    eta = 0.4 * frame.x + 0.3 * rng.normal(size=12)[state] * (1 + (year - 2018.5) / 2)
    eta += 0.6 * rng.normal(size=3 * groups)[frame["sub"]] + 0.5 * rng.normal(size=items)[frame["item"]]
    eta += 0.5 * rng.normal(size=groups)[g] * frame.x
    effect = rng.normal(size=groups)[g]
    frame["y"] = eta + np.sqrt(ratio) * effect + rng.normal(size=rows)
    # Both outcomes occur in every state and year, so that no trend separates them.
    frame["binary"] = np.where(paired, outcome, eta + effect + rng.logistic(size=rows) > 0)
    frame["count"] = rng.poisson(np.exp(1.5 + 0.5 * (eta + effect)) * rng.gamma(5, 1 / 5, rows))
    frame["rank"] = np.where(paired, 2 * outcome, np.digitize(eta + effect + rng.logistic(size=rows), [-0.7, 0.7]))
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def coefficient_names(result):
    return [row["name"] for row in result.estimates.to_pylist() if row["kind"] == "fixed"]


def columns_named(frame, names):
    """The design matrix, from names such as `state[T.s01]:I(year ** 2)`."""
    matrix = np.ones((len(frame), len(names)))
    for column, name in zip(matrix.T, names, strict=True):
        for part in name.split(":") if name != "Intercept" else ():
            if level := re.fullmatch(r"(?:C\()?(\w+)\)?\[(?:T\.)?(\w+)\]", part):
                column *= (frame[level[1]].astype(str) == level[2]).to_numpy()
            elif power := re.fullmatch(r"I\((\w+) \*\* (\d)\)", part):
                column *= frame[power[1]].to_numpy(float) ** int(power[2])
            else:
                column *= frame[part].to_numpy(float)
    return matrix


def assert_close_coefficients(result, names, values, errors, within):
    assert_allclose((result.params[names] - values) / errors, 0, atol=within)
    assert_allclose(result.bse[names], errors, rtol=within)


def assert_as_orthonormal_columns(result, spec, frame, within=1e-4, shards=1):
    """The same model with X = QR given as the numbers Q must give R times the coefficients."""
    names, ordinal = coefficient_names(result), spec.get("family") == "ordinal"
    # The cutpoints of an ordinal model stand for an intercept, so its other columns are centred.
    q, r = np.linalg.qr(columns_named(frame, ["Intercept"] * ordinal + names))
    q, r = q[:, int(ordinal) :], r[int(ordinal) :, int(ordinal) :]
    plain = [f"q{at}" for at in range(len(names))]
    random = re.findall(r"\([^()]*\|[^()]*\)", spec["formula"])
    formula = f"{spec['formula'].split()[0]} ~ {' + '.join([str(int(ordinal)), *plain, *random])}"
    numbers = pd.concat([frame, pd.DataFrame(q, columns=plain)], axis=1)
    twin = nestmix.fit(spec | {"formula": formula}, numbers, shards=shards)
    assert result.converged and twin.converged

    inverse = linalg.solve_triangular(r, np.eye(len(r)))
    errors = np.sqrt(np.diag(inverse @ twin.cov_params().loc[plain, plain].to_numpy() @ inverse.T))
    assert_close_coefficients(result, names, inverse @ twin.params[plain], errors, within)
    variances = [name for name in twin.params.index if name not in plain and not name.startswith("cut")]
    assert_allclose(result.params[variances], twin.params[variances], rtol=within, atol=1e-6)
    assert_allclose(result.bse[variances], twin.bse[variances], rtol=10 * within)
    volume = np.log(np.abs(np.diag(r))).sum() * ("REML" in repr(result).splitlines()[0])
    assert abs(statistics(result)["log_likelihood"] + volume - statistics(twin)["log_likelihood"]) < 1e-5


def intercept_groups(result):
    return {name: name[14:-1].split(":") for name in result.params.index if name.startswith("var(Intercept|")}


def assert_as_whole_matrices(result, frame, reml):
    """For random intercepts: the likelihood and GLS by n × n matrices, and that the variances are at their maximum."""
    names, groups = coefficient_names(result), intercept_groups(result)
    q, r = np.linalg.qr(columns_named(frame, names))
    patterns = np.array([*(same(frame, *keys) for keys in groups.values()), np.eye(len(frame))])
    variances = result.params[[*groups, "var(Residual)"]].to_numpy()

    def solve(log_factors):
        root = np.linalg.cholesky(np.tensordot(variances * np.exp(log_factors), patterns, 1))
        triangle = np.linalg.qr(linalg.solve_triangular(root, np.column_stack([q, frame.y]), lower=True), "r")
        deviance = (len(frame) - reml * len(names)) * np.log(2 * np.pi) + triangle[-1, -1] ** 2
        deviance += 2 * np.log(np.diag(root)).sum()
        deviance += 2 * reml * np.log(np.abs(np.diag(triangle)[:-1] * np.diag(r))).sum()
        return -deviance / 2, triangle

    value, triangle = solve(0.0)
    inverse = linalg.solve_triangular(triangle[:-1, :-1] @ r, np.eye(len(names)))
    assert abs(statistics(result)["log_likelihood"] - value) < 1e-5
    assert_close_coefficients(result, names, inverse @ triangle[:-1, -1], np.linalg.norm(inverse, axis=1), 1e-5)
    assert_allclose(gradient(lambda steps: solve(steps)[0], np.zeros(len(variances)), 1e-2), 0, atol=2e-3)


def assert_as_whole_laplace(result, frame, response):
    """For a logit or Poisson model with random intercepts: Laplace's approximation over all the effects at once."""
    names, y = coefficient_names(result), frame[response].to_numpy()
    fixed = columns_named(frame, names) @ result.params[names].to_numpy()
    blocks = [
        np.sqrt(result.params[name]) * pd.get_dummies(frame.groupby(keys).ngroup()).to_numpy(float)
        for name, keys in intercept_groups(result).items()
    ]
    z = np.hstack(blocks)
    effects = np.zeros(z.shape[1])
    for _ in range(30):
        eta = fixed + z @ effects
        mean = special.expit(eta) if response == "binary" else np.exp(eta)
        variance = mean * (1 - mean) if response == "binary" else mean
        hessian = np.eye(len(effects)) + z.T * variance @ z
        step = np.linalg.solve(hessian, z.T @ (y - mean) - effects)
        effects += step / max(np.abs(z @ step).max(), 1)
    cumulant = np.logaddexp(0, eta) if response == "binary" else mean + special.gammaln(y + 1)
    value = (y * eta - cumulant).sum() - effects @ effects / 2 - np.linalg.slogdet(hessian)[1] / 2
    assert abs(statistics(result)["log_likelihood"] - value) < 1e-5
