"""Monte Carlo: the block-by-block estimator, each model's paths, and the engines."""
