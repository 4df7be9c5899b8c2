"""Where tasks run. The only package that imports Dask; it knows no statistics."""
