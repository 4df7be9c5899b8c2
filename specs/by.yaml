# One fit for each country, in simulated data. Every table of the result starts with the column `country`.
data: data/survey.parquet
formula: score ~ escs + (1 | school)
by: country
