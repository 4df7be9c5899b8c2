"""Weights and robust errors, against a dense pseudo-likelihood."""

import numpy as np
import pytest

import dense
import nestmix
from support import assert_same_fit, errors, estimates, nested_frame, statistics

FRAME = nested_frame(9, (24,), 7)
FRAME = FRAME.assign(w2=1 + FRAME.a % 5 / 2, w1=0.5 + FRAME.n / 4, psu=FRAME.a // 2, stratum=FRAME.a // 6)
WEIGHTS = {"columns": {"observation": "w1", "a": "w2"}, "conditional": True}
SPEC = {"formula": "y ~ x + (1 | a)", "weights": WEIGHTS}


def group_likelihoods(values):
    """The closed form of ∫ Π f(y | u)^w φ(u) du for a random intercept, times the group's weight."""
    intercept, slope, between, within = values
    residuals = FRAME.y - intercept - slope * FRAME.x
    size, first, second = ((FRAME.w1 * residuals**power).groupby(FRAME.a).sum().to_numpy() for power in (0, 1, 2))
    squares = (second - between * first**2 / (within + size * between)) / within
    own = size * np.log(2 * np.pi * within) + np.log1p(size * between / within) + squares
    return -FRAME.groupby("a").w2.first().to_numpy() * own / 2


def sandwich(result, bread, cluster, stratum, single=None):
    best = np.array(list(estimates(result).values()))
    scores = np.array([np.bincount(cluster, own) for own in dense.gradient(group_likelihoods, best)]).T
    information = -dense.hessian(lambda values: group_likelihoods(values).sum(), best, 1e-4)
    inverse = np.linalg.inv(information)
    if bread != "full":
        inverse[:2, 2:] = inverse[2:, :2] = 0
        inverse[:2, :2] = np.linalg.inv(information[:2, :2])
    if bread == "block":
        inverse[2:, 2:] = np.linalg.inv(information[2:, 2:])
    strata = [scores[stratum == value] for value in np.unique(stratum)]
    meats = [len(own) * np.cov(own.T) for own in strata if len(own) > 1]
    meat = sum(meats) * (len(strata) / len(meats) if single == "average" else 1)
    meat += sum(own.T @ own for own in strata if len(own) == 1 and single == "center")
    return np.sqrt(np.diag(inverse @ meat @ inverse))


@pytest.mark.parametrize("bread", ["block", "profile", "full"])
@pytest.mark.parametrize(
    ("vce", "cluster", "stratum"),
    [
        ({}, np.arange(24), np.zeros(24)),
        ({"cluster": "psu"}, np.arange(24) // 2, np.zeros(12)),
        ({"cluster": "psu", "strata": "stratum"}, np.arange(24) // 2, np.arange(12) // 3),
        ({"strata": "stratum"}, np.arange(24), np.arange(24) // 6),
    ],
)
def test_robust_errors_match_a_dense_sandwich(bread, vce, cluster, stratum):
    result = nestmix.fit(SPEC | {"vce": vce | {"bread": bread}}, FRAME, shards=5)
    assert statistics(result)["log_likelihood"] == pytest.approx(
        group_likelihoods(list(estimates(result).values())).sum()
    )
    np.testing.assert_allclose(list(errors(result).values()), sandwich(result, bread, cluster, stratum), rtol=1e-5)
    assert (statistics(result)["n_clusters"], statistics(result)["lr_chi2"]) == (cluster.max() + 1, None)


@pytest.mark.parametrize("policy", ["certainty", "center", "average"])
def test_a_stratum_with_one_cluster_follows_the_stated_policy(policy):
    frame, vce = FRAME.assign(stratum=(FRAME.a + 5) // 6), {"strata": "stratum"}
    with pytest.raises(nestmix.DataError, match="single_cluster"):
        nestmix.fit(SPEC | {"vce": vce}, frame)
    result = nestmix.fit(SPEC | {"vce": vce | {"single_cluster": policy}}, frame)
    expected = sandwich(result, "block", np.arange(24), (np.arange(24) + 5) // 6, policy)
    np.testing.assert_allclose(list(errors(result).values()), expected, rtol=1e-5)


@pytest.mark.parametrize("model", [{}, {"formula": "binary ~ x + (1 | a)", "family": "bernoulli"}])
@pytest.mark.parametrize("scale", ["none", "size", "effective", "gk"])
def test_scalings_and_unconditional_weights_equal_weights_made_by_hand(model, scale):
    sums, squares, sizes = (own.groupby(FRAME.a).transform("sum") for own in (FRAME.w1, FRAME.w1**2, FRAME.w1**0))
    by_hand = {
        "none": {},
        "size": {"w1": FRAME.w1 * sizes / sums},
        "effective": {"w1": FRAME.w1 * sums / squares},
        "gk": {"w1": 1.0, "w2": FRAME.w2 * sums / sizes},
    }
    spec = SPEC | model | {"weights": WEIGHTS | {"conditional": False, "scale": scale}}
    scaled = nestmix.fit(spec, FRAME.assign(w1=FRAME.w1 * FRAME.w2))
    assert_same_fit(nestmix.fit(SPEC | model, FRAME.assign(**by_hand[scale])), scaled)


def test_the_scale_of_the_top_level_weights_changes_nothing():
    assert_same_fit(nestmix.fit(SPEC, FRAME), nestmix.fit(SPEC, FRAME.assign(w2=FRAME.w2 * 1e7)))


def test_zero_weights_drop_out_and_are_counted():
    frame = FRAME.assign(w1=FRAME.w1 * (FRAME.n > 1), w2=FRAME.w2 * (FRAME.a > 0))
    spec, zero = SPEC | {"weights": WEIGHTS | {"scale": "size"}}, frame.w1 * frame.w2 == 0
    result = nestmix.fit(spec, frame)
    assert_same_fit(nestmix.fit(spec, frame[~zero]), result)
    assert statistics(result)["n_dropped"] == zero.sum() and "weight of zero" in result.notes[0]


def test_without_random_effects_robust_errors_are_whites():
    result = nestmix.fit({"formula": "y ~ x", "vce": {"type": "robust"}}, FRAME, shards=3)
    x = dense.design(FRAME, "1", "x")
    influence = np.linalg.pinv(x) * (FRAME.y - x @ np.linalg.lstsq(x, FRAME.y)[0]).to_numpy()
    np.testing.assert_allclose(
        list(errors(result).values())[:2], np.sqrt((influence**2).sum(1) * len(x) / (len(x) - 1))
    )


def test_a_generalized_sandwich_matches_brute_force():
    spec = SPEC | {"formula": "count ~ x + (1 | a)", "family": "poisson", "integration": {"points": 25}}
    result, (nodes, log_weights) = nestmix.fit(spec, FRAME), dense.normal_grid(1401)
    members = (FRAME.a.to_numpy()[:, None] == np.arange(24)) * FRAME.w1.to_numpy()[:, None]

    def groups(v):
        rows = dense.log_density(spec, {}, FRAME, v[0] + v[1] * FRAME.x.to_numpy() + np.sqrt(v[2]) * nodes[:, None])
        return np.logaddexp.reduce(rows @ members + log_weights[:, None]) * FRAME.groupby("a").w2.first().to_numpy()

    best = np.array(list(estimates(result).values()))
    influence = np.linalg.solve(dense.hessian(lambda v: groups(v).sum(), best), dense.gradient(groups, best))
    np.testing.assert_allclose(list(errors(result).values()), np.sqrt(24 * influence.var(axis=1, ddof=1)), rtol=1e-4)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"method": "reml"}, "REML is not defined under sampling weights"),
        ({"weights": {"columns": {"a": "w1"}}}, "'w1' varies within a group of 'a'"),
        ({"weights": {"columns": {"observation": "x"}}}, "'x' is negative"),
        ({"weights": {"columns": WEIGHTS["columns"]}}, "'weights.conditional' is required"),
        ({"weights": {"kind": "frequency", "columns": {"observation": "w1"}}}, "count copies"),
        ({"vce": {"cluster": "n"}}, "cluster 'n' splits a group of 'a'"),
    ],
)
def test_weights_and_clusters_that_make_no_sense_are_refused(change, reason):
    with pytest.raises(nestmix.NestmixError, match=reason):
        nestmix.fit(SPEC | change, FRAME)


@pytest.mark.parametrize(("heavy", "noted"), [(2.0, False), (100.0, True)])
def test_a_few_dominant_clusters_are_noted(heavy, noted):
    frame = nested_frame(1, (40,))
    frame["w"] = np.where(frame.a < 3, heavy, 1.0)
    totals = frame.groupby("a").w.sum()
    notes = nestmix.fit({"formula": "y ~ x + (1 | a)", "weights": {"columns": {"a": "w"}}}, frame).notes
    expected = f"the 40 clusters count as about {totals.sum() ** 2 / (totals**2).sum():.0f},"
    assert any(expected in note for note in notes) == noted
