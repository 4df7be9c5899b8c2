# Use of contraception in Bangladesh (Huq and Cleland, 1990). `use` is text: N is coded 0 and Y is coded 1.
# Add --or to the command for odds ratios.
data: data/contraception.parquet
formula: use ~ urban + age + I(age ** 2) + C(livch) + (1 + urban | district)
family: bernoulli  # the link is logit; or probit, cloglog
