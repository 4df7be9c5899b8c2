"""Crossed models: the largest factor is eliminated in the shards, the others in one dense block."""
