"""Where tasks run. It knows Dask, and no statistics."""
