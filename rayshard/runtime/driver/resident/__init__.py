"""What stands behind an operator: a matrix whose shards stay on the workers."""
