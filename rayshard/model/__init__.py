"""Scenarios, delay laws, plans, and the delay that a plan gives."""
