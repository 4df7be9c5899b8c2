"""YAML, formulas and Stata commands, turned into one frozen Spec."""
