"""Hypothesis strategies for every process and instrument, and the laws that engines obey."""
