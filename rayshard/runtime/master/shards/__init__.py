"""Getting every worker the blocks that its plan gives it, at first and after every change."""
