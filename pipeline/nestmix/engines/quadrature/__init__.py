"""Nested generalized models, by adaptive Gauss-Hermite quadrature."""
