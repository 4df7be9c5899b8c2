# The productivity of US states (Munnell, 1990) in windows of eight years: 1970-77, 1973-80, 1976-83 and 1979-86.
data: data/produc.parquet
formula: log(gsp) ~ log(pc) + log(emp) + unemp + (1 | state)
rolling: {time: year, window: 8, step: 3}
