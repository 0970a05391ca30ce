"""The worker process: shards, and the loop that serves tasks."""
