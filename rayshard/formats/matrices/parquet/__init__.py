"""Parquet tables as matrices: their parts, their columns and their rows."""
