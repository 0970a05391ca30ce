"""Sparse blocks, each kept on several workers."""
