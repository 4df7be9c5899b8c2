"""Crossed random effects begin here, at `solvers.py`, which chooses the dense block or the iterative solver.

Each solver has sums for linear models and a Laplace approximation. A shard's arithmetic is in `engines/crossed`.
"""
