"""A batch of fits, from its shards to its optima. Start at `fitting.py`."""
