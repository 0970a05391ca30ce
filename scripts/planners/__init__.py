"""Commands that measure the planners and the delay model."""
