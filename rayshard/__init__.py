"""Coded matrix-vector products on Ray that do not wait for slow machines."""

__version__ = "0.1.0"
