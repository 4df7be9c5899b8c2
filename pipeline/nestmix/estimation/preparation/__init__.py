"""From shards to a `Batch`: frozen designs and internal units. Start at `prepare.py`."""
