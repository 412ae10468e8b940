"""A simulated firm's accounts."""

import numpy as np

YEARS = np.arange(2000, 2013)

VALUES = np.array([100, 112, 96, 130, 121, 150, 138, 171, 160, 142, 185, 199, 176.0])

TABLE = {
    "year": YEARS,
    "value": VALUES,
    "volatility": 0.2 + 1e-5 * (VALUES - 150) ** 2,
    "debt": np.full(13, 60),
    "payout": np.full(13, 4),
    "coupon": np.full(13, 2),
    "rate": np.full(13, 0.03),
}
