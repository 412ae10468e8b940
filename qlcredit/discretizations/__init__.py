"""Grids and schemes, and how they step."""
