# Errors from Fay's replicate weights, in simulated data.
data: data/survey.parquet
formula: score ~ escs + (1 | school)
weights:
  columns: {observation: w_pupil, school: w_school}
  conditional: false
  scale: size
replicates:
  method: fay
  rho: 0.5
  columns: "w_rep*"
  replaces: observation  # the columns are versions of w_pupil
  df: 30                 # schools less strata, which the columns do not tell
