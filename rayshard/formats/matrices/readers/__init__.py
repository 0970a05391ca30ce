"""The formats that are read whole, one to a module."""
