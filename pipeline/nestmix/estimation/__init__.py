"""Likelihoods, optimizers, starting values, and one fit from start to end."""
