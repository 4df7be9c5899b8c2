"""python fit_gpboost.py DATA.parquet FORMULA FAMILY POINTS: prints the log likelihood as JSON.

It has Laplace's method and ML only. It is asked for random intercepts only.
"""

import json
import re
import sys

import gpboost
import numpy as np
import pyarrow.parquet as pq

path, formula, family, _ = sys.argv[1:]
table = pq.read_table(path)
groups = [name for term in re.findall(r"\(1 \| (\S+)\)", formula) for name in term.split("/")]
x = np.column_stack([np.ones(table.num_rows), *(table[name] for name in table.schema.names if name.startswith("x"))])
likelihood = {"binomial": "bernoulli_logit"}.get(family, family)
model = gpboost.GPModel(group_data=np.column_stack([table[name] for name in groups]), likelihood=likelihood)
model.fit(y=table["y"].to_numpy().astype(float), X=x)
errors = model.get_coef(std_err=True)
print(json.dumps({"log_likelihood": -model.get_current_neg_log_likelihood(), "errors": errors.shape[1]}))
