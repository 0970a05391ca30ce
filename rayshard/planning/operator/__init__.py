"""Plans that need no delay law, for the operator."""
