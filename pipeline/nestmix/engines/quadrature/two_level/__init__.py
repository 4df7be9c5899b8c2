"""Adaptive quadrature for one level of groups, compiled from the rows to the fits' sums. Start at `engine.py`."""

from nestmix.engines.quadrature.two_level.engine import Evaluation, TwoLevel

__all__ = ["Evaluation", "TwoLevel"]
