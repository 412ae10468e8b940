"""Engines for the jump-to-default CEV model."""
