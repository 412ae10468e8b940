"""Contracts with early exercise, on one model of stock, credit and rates."""
