"""Standard errors, confidence intervals and Wald tests of functions of the estimates."""
