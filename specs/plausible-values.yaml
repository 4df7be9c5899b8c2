# Five plausible values with 32 replicate weights each, in simulated data: 165 fits, pooled by Rubin's rules.
data: data/survey.parquet
formula: maths ~ escs + (1 | school)
plausible_values: {maths: [pv1, pv2, pv3, pv4, pv5]}
weights:
  columns: {observation: w_pupil, school: w_school}
  conditional: false
  scale: size
replicates: {method: fay, rho: 0.5, columns: "w_rep*", replaces: observation}
