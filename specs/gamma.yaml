# Reaction times (Belenky et al., 2003) with a constant coefficient of variation.
data: data/sleepstudy.parquet
formula: Reaction ~ Days + (1 + Days | Subject)
family: gamma
integration: {method: laplace}
