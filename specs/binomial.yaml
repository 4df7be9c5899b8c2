# New cases of pleuropneumonia in herds of cattle (Lesnoff et al., 2004).
data: data/cbpp.parquet
formula: incidence ~ C(period) + (1 | herd)
family: binomial
trials: size
integration: {points: 9}
