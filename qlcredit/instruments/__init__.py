"""Contracts, and the plain cash flows that they resolve to."""
