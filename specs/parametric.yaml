# Responses drawn from the fitted model, for US states and years (Munnell, 1990). It also suits crossed models.
data: data/produc.parquet
formula: log(gsp) ~ log(pc) + log(emp) + (1 | state) + (1 | year)
replicates: {method: parametric, count: 50, seed: 1, interval: percentile}
