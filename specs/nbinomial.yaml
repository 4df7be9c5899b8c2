# Epileptic seizures (Thall and Vail, 1990), as a rate against each patient's count before treatment.
data: data/epil.parquet
formula: y ~ trt + period + (1 | subject)
family: nbinomial
dispersion: mean  # Var = mu(1 + alpha mu); constant gives mu(1 + delta)
exposure: base
