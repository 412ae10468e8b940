"""Engines that evaluate a formula. All take arrays."""
