# Ticks on grouse chicks, in broods, in locations (Elston et al., 2001). Add --irr to the command for rate ratios.
data: data/grouseticks.parquet
formula: TICKS ~ C(YEAR) + cHEIGHT + (1 | LOCATION/BROOD)
family: poisson
integration: {points: [5, 7]}  # outermost first
