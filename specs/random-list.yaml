# The `random` list, with Stata's meaning, on the productivity of US states (Munnell, 1990).
data: data/produc.parquet
derive: {lhwy: log(hwy)}
formula: log(gsp) ~ log(pc) + log(emp) + lhwy + log(water) + log(util) + unemp
random:                                                       # outermost first
  - {group: region, terms: lhwy + unemp, covariance: identity}  # two slopes with one variance
  - {group: region}                                             # a second block, which takes the intercept
  - {group: state}
method: ml
