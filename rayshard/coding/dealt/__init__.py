"""The paper's encoding: a master deals the rows to the blocks in turn, and mixes their parity."""
