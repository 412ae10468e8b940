"""QuantLib in and out. No other folder imports it."""
