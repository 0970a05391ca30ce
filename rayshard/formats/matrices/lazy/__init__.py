"""Matrices whose rows are fetched when they are asked for."""
