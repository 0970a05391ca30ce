"""Redundancy: encode, decode, verify."""
