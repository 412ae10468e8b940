"""Engines for firms whose operating assets are not traded."""
