# A rating from 1 to 4, in simulated data. The cutpoints take the place of the intercept.
data: data/survey.parquet
formula: interest ~ escs + (1 | school)
family: ordinal
center: {group: {school: [escs]}}  # the effect of escs within schools
