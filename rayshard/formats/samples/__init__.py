"""Delay samples."""
