"""Simulated histories of short rates."""

import numpy as np


def vasicek_histories(random, times, count, speed, mean, volatility):
    """A row a history, by exact steps from a stationary start."""
    rates = np.empty((len(times), count))
    deviation = volatility / np.sqrt(2 * speed)
    rates[0] = mean + deviation * random.normal(size=count)
    for step, kept in enumerate(np.exp(-speed * np.diff(times)), 1):
        shocks = deviation * np.sqrt(1 - kept**2) * random.normal(size=count)
        rates[step] = mean + kept * (rates[step - 1] - mean) + shocks
    return rates.T
