"""A saved fit, its effects, and the data that it is applied to."""
