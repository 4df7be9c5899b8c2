# Stata's `|| _all: R.year || state:`, on the productivity of US states (Munnell, 1990).
data: data/produc.parquet
formula: log(gsp) ~ log(pc) + log(emp) + unemp
random:
  - {group: _all, factor: year}
  - {group: state}
