"""Residual structures begin here: `preparation.py` fits one to the data's times, and `sums.py` evaluates it.

The structures themselves are in `model/residuals`, and a shard's arithmetic is in `engines/residuals`.
"""
