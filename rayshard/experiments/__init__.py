"""Live runs and profiling."""
