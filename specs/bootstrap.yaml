# Subjects of the sleep study (Belenky et al., 2003), drawn with replacement.
data: data/sleepstudy.parquet
formula: Reaction ~ Days + (1 | Subject)
replicates:
  method: bootstrap
  count: 200
  seed: 1       # without one, a seed is chosen and recorded
  interval: bc  # bias-corrected; or percentile, normal
