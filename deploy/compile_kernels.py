"""Fits a small model with every family, link and engine, which leaves all the kernels in the cache."""

import numpy as np
import pyarrow as pa

import nestmix

rng = np.random.default_rng(0)
ROWS = 600
group, item, x = rng.integers(30, size=ROWS), rng.integers(8, size=ROWS), rng.normal(size=ROWS)
eta = 0.4 * x + rng.normal(0, 0.5, 30)[group] + rng.normal(0, 0.5, 8)[item]
positive = rng.gamma(3, np.exp(eta))
responses = {
    "positive": positive,
    "count": rng.poisson(positive),
    "binary": positive > 3,
    "rank": np.digitize(positive, [2, 4]),
}
table = pa.table({"group": group, "item": item, "x": x, **responses})

BY_LINK = ("logit", "probit", "cloglog")
MODELS = [
    ("positive", {}),
    ("positive", {"family": "gamma"}),
    ("positive", {"link": "log"}),
    ("count", {"family": "poisson"}),
    *(("count", {"family": "nbinomial", "dispersion": kind}) for kind in ("mean", "constant")),
    *(("binary", {"family": "bernoulli", "link": link}) for link in BY_LINK),
    *(("rank", {"family": "ordinal", "link": link}) for link in BY_LINK),
]
for response, model in MODELS:
    for random in ("(1 | group)", "(1 | group) + (1 | item)"):
        nestmix.fit({"formula": f"{response} ~ x + {random}", **model}, table, shards=2)
