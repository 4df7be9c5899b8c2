"""Nested linear models, by per-group QR reductions."""
