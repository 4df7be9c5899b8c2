"""Public data sets against lme4 1.1-31, lmerTest 3.1-3, glmmTMB 1.1.5 and ordinal 2022.11-16."""

import numpy as np
import pytest

import nestmix
from support import dataset, errors, estimates, statistics

LAPLACE = {"integration": {"method": "laplace"}}
PRECISION = {"derive": {"w": "1 / (1 + Time)"}, "weights": {"kind": "precision", "columns": {"observation": "w"}}}


def assert_figures(result, log_likelihood, expected, within):
    """`expected` has an estimate by name, or an estimate and its error."""
    assert result.converged
    assert statistics(result)["log_likelihood"] == pytest.approx(log_likelihood, abs=1e-5)
    for name, figures in expected.items():
        found = [estimates(result)[name], errors(result)[name]][: np.size(figures)]
        np.testing.assert_allclose(found, figures, rtol=within, err_msg=name)


@pytest.mark.parametrize(
    ("data", "spec", "log_likelihood", "expected", "df"),
    [
        (  # lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin)
            ("lme4", "Penicillin"),
            {"formula": "diameter ~ 1 + (1 | plate) + (1 | sample)"},
            -165.430294,
            {"Intercept": (22.972222, 0.8085735), "var(Intercept|plate)": 0.7169083, "var(Intercept|sample)": 3.730919},
            {"Intercept": 5.48709},
        ),
        (  # lmer(angle ~ recipe + temp + (1 | recipe:replicate), cake)
            ("lme4", "cake"),
            {"formula": "angle ~ recipe + temp + (1 | recipe:replicate)"},
            -846.922156,
            {"recipe[T.B]": (-1.4777778, 2.4562533), "var(Intercept|recipe:replicate)": 41.797617},
            {"Intercept": 257.81182, "recipe[T.B]": 42, "temp": 224},
        ),
        (  # lmer(distance ~ age * Sex + (age | Subject), Orthodont), with Female as the base
            ("nlme", "Orthodont"),
            {"formula": "distance ~ age * Sex + (age | Subject)"},
            -216.290831,
            {"age:Sex[T.Male]": (0.3048295, 0.1347354), "cov(Intercept,age|Subject)": -0.2896274},
            {"age": 25},
        ),
        (  # lmer(weight ~ Time + factor(Diet) + (Time || Chick), ChickWeight, weights = 1 / (1 + Time))
            ("datasets", "ChickWeight"),
            {"formula": "weight ~ Time + C(Diet) + (Time || Chick)"} | PRECISION,
            -2420.427,
            {"Time": (7.7043768, 0.4105755), "var(Intercept|Chick)": 0, "var(Residual)": 21.263189},
            {"Intercept": 533.21735, "Time": 47.640722},
        ),
    ],
)
def test_linear_models_with_satterthwaites_df(data, spec, log_likelihood, expected, df):
    result = nestmix.fit(spec | {"df": "satterthwaite"}, dataset(*data))
    assert_figures(result, log_likelihood, expected, 1e-5)
    assert {name: estimates(result, "df")[name] for name in df} == pytest.approx(df, rel=1e-5)


@pytest.mark.parametrize(
    ("data", "spec", "log_likelihood", "expected"),
    [
        (  # clmm(rating ~ temp + contact + (1 | judge), data = wine, nAGQ = 7)
            ("ordinal", "wine"),
            {"formula": "rating ~ temp + contact + (1 | judge)", "family": "ordinal"},
            -81.5324612,
            {"temp[T.warm]": (3.061891, 0.595076), "cut4": (6.086152, 0.971939), "var(Intercept|judge)": 1.287732},
        ),
        (  # clmm(rating ~ temp + (1 | judge) + (1 | bottle), data = wine, link = "probit")
            ("ordinal", "wine"),
            {"formula": "rating ~ temp + (1 | judge) + (1 | bottle)", "family": "ordinal", "link": "probit"},
            -86.7245316,
            {"temp[T.warm]": (1.70002, 0.433538), "cut1": (-1.377988, 0.425029), "var(Intercept|bottle)": 0.167972},
        ),
        (  # glmmTMB(Reaction ~ Days + (Days | Subject), sleepstudy, family = Gamma("log")); phi is sigma()²
            ("lme4", "sleepstudy"),
            {"formula": "Reaction ~ Days + (Days | Subject)", "family": "gamma"} | LAPLACE,
            -866.018343,
            {"Days": (0.03384996, 0.00462856), "var(Days|Subject)": 3.065442e-4, "phi": 0.08085279**2},
        ),
        (  # glmmTMB(Reaction ~ Days + (1 | Subject), sleepstudy, family = gaussian("log"))
            ("lme4", "sleepstudy"),
            {"formula": "Reaction ~ Days + (1 | Subject)", "link": "log"} | LAPLACE,
            -889.680964,
            {"Days": (0.03646653, 0.00255798), "var(Intercept|Subject)": 0.01659408, "var(Residual)": 29.332137**2},
        ),
        (  # glmmTMB(TICKS ~ factor(YEAR) + cHEIGHT + (1 | LOCATION/BROOD/INDEX), grouseticks, family = poisson)
            ("lme4", "grouseticks"),
            {"formula": "TICKS ~ C(YEAR) + cHEIGHT + (1 | LOCATION/BROOD/INDEX)", "family": "poisson"} | LAPLACE,
            -890.27133,
            {"cHEIGHT": (-0.02376056, 0.0034385), "var(Intercept|BROOD)": 0.56255, "var(Intercept|INDEX)": 0.293232},
        ),
        (  # glmmTMB(r2 ~ Anger + btype + (1 | id) + (1 | item), VerbAgg, family = binomial("cloglog"))
            ("lme4", "VerbAgg"),
            {"formula": "r2 ~ Anger + btype + (1 | id) + (1 | item)", "family": "bernoulli", "link": "cloglog"},
            -4087.21478,
            {"Anger": (0.038238, 0.0115508), "var(Intercept|id)": 0.847324, "var(Intercept|item)": 0.272859},
        ),
    ],
)
def test_generalized_models(data, spec, log_likelihood, expected):
    assert_figures(nestmix.fit(spec, dataset(*data)), log_likelihood, expected, 1e-4)
