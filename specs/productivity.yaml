# A production function for 48 US states over 17 years (Munnell, 1990), with states nested in regions.
data: data/produc.parquet
formula: log(gsp) ~ log(pc) + log(emp) + log(hwy) + log(water) + log(util) + unemp + (1 | region/state)
