"""Our own searches, and the uncoded baselines."""
