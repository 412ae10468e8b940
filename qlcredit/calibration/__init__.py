"""Market data in, processes out."""
