"""The master process: rounds, flow control, and keeping shards filled."""
