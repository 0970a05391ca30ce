"""Where a matrix's bytes lie: on a disk, or in a bucket."""
