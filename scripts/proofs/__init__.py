"""Commands that check what the runtime survives."""
