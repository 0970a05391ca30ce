"""What a saved run shows, and what to do about it."""
