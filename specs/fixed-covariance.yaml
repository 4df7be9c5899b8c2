# A covariance matrix with an entry held at a given value, on the sleep study (Belenky et al., 2003).
data: data/sleepstudy.parquet
formula: Reaction ~ Days
random:
  - group: Subject
    terms: Days
    covariance:
      fixed:            # the lower triangle, intercept first; null is free
        - [600]
        - [null, null]
