"""The log likelihood and its derivatives, added up over the shards. Start at `likelihood.py`."""
