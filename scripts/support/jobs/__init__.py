"""Whole jobs on the test bed: from joining the cluster to the solver's answer, for each side."""
