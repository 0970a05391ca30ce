"""The block MDS code: encode, decode, verify."""
