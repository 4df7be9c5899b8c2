"""The result's folder and tables."""
