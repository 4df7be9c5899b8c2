# Reaction times (Belenky et al., 2003) that grow by a percentage each day, with normal errors.
data: data/sleepstudy.parquet
formula: Reaction ~ Days + (1 | Subject)
link: log
