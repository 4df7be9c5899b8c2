"""Fits a small model with every family, link and engine, which leaves all the kernels in the cache."""

import numpy as np
import pyarrow as pa

import nestmix

rng = np.random.default_rng(0)
# Some kernels are used for long rows only.
ROWS = 24_000
group, item, x = rng.integers(600, size=ROWS), rng.integers(8, size=ROWS), rng.normal(size=ROWS)
eta = 0.4 * x + rng.normal(0, 0.5, 600)[group] + rng.normal(0, 0.5, 8)[item]
positive = rng.gamma(3, np.exp(eta))
responses = {
    "positive": positive,
    "count": rng.poisson(positive),
    "binary": positive > 3,
    "rank": np.digitize(positive, [2, 4]),
}
table = pa.table({"group": group, "item": item, "x": x, "weight": 1.0 + group % 3, **responses})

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
    nestmix.fit({"formula": f"{response} ~ x + (1 | group)", **model}, table, shards=2)
nestmix.fit({"formula": "positive ~ x + (1 | group) + (1 | item)"}, table)
nestmix.fit({"formula": "positive ~ x + (1 + x | group)", "weights": {"columns": {"group": "weight"}}}, table)
