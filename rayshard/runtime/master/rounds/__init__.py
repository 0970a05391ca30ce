"""One product on a master: its decisions, its messages and its record."""
