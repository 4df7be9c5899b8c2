"""Replicates, plausible values and by-groups."""
