"""The block MDS code: parity blocks make up for any missing ones."""
