"""The user's process: clusters, operators, Ray's lifetime, and placing and watching actors."""
