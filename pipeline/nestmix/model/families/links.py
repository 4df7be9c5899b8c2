"""Link functions and their inverses, over arrays."""

import numpy as np

from nestmix.arrays import Floats

LATENT_VARIANCE = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


def inverse_link(link: str, eta: Floats) -> Floats:
    from scipy import special

    with np.errstate(over="ignore"):
        values: Floats = {
            "identity": np.asarray,
            "log": np.exp,
            "logit": special.expit,
            "probit": special.ndtr,
            "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
        }[link](eta)
    return values


def apply_link(link: str, mean: Floats) -> Floats:
    from scipy import special

    values: Floats = {
        "identity": np.asarray,
        "log": np.log,
        "logit": special.logit,
        "probit": special.ndtri,
        "cloglog": lambda mean: np.log(-np.log1p(-mean)),
    }[link](mean)
    return values
