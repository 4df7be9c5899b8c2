"""Multilevel (mixed-effects) models for data of any size."""
