"""Claims on a lognormal firm under a Gaussian short rate."""
