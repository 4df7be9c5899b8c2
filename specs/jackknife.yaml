# One school left out at a time, within strata, in simulated data.
data: data/survey.parquet
formula: score ~ escs + (1 | school)
weights: {columns: {school: w_school}}
replicates: {method: jackknife, strata: stratum}
