"""Rounds on a clock: stalls that outlast them, shared cores, and the cost of messages."""
