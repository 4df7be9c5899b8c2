# Reaction times over days of short sleep (Belenky et al., 2003). Each subject has an intercept and a slope.
data: data/sleepstudy.parquet
formula: Reaction ~ Days + (1 + Days | Subject)  # with || in place of |, the two are uncorrelated
df: satterthwaite                                # t tests in place of z tests
