"""Each engine turns one shard into a small contribution that adds up across shards."""
