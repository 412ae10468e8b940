"""Pricing methods."""
