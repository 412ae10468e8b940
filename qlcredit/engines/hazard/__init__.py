"""Engines for an issuer with a given hazard rate."""
