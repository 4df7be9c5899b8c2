"""Families, covariance structures and the layout of the parameters. No input or output."""
