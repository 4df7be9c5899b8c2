"""Sources, the estimation sample, shards and the frozen design."""
