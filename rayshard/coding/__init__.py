"""Redundancy: encode, decode, verify."""

# NumPy loads these on first use, which can end in a RecursionError when threads do so together.
import numpy.linalg
import numpy.ma
import numpy.random  # noqa: F401
