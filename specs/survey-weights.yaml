# Sampling weights at two levels, in simulated data. They imply ML and robust errors.
data: data/survey.parquet
formula: score ~ escs + (1 | school)
weights:
  columns: {observation: w_pupil, school: w_school}
  conditional: false  # w_pupil already includes w_school
  scale: size         # the pupils' weights sum to their number in each school
vce: {strata: stratum}
