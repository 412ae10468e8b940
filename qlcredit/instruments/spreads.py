"""The spread over the riskless curve that a price implies."""

import numpy as np

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.types import Array, Numbers, plain


def implied_spread(times: Array, values: Array, log_ratio: Numbers) -> Numbers:
    """The ``s`` at which ``sum(values * exp(-s * times))`` is ``exp(log_ratio) * sum(values)``.

    Payments run along the last axis. The logarithm of the sum is convex in ``s``, so Newton's
    method converges from one side. A tiny spread keeps its relative accuracy.
    """
    weights = values / values.sum(axis=-1, keepdims=True)
    worthless = np.isneginf(log_ratio)
    target = np.where(worthless, 0.0, log_ratio)
    spread = -target / (weights * times).sum(axis=-1)
    with np.errstate(all="ignore"):
        for _ in range(200):
            exponents = np.where(weights > 0, -spread[..., None] * times, -np.inf)
            peak = exponents.max(axis=-1)
            terms = weights * np.exp(exponents - peak[..., None])
            near = np.log1p((weights * np.expm1(exponents)).sum(axis=-1))
            reached = np.where(np.abs(target) < 0.5, near, peak + np.log(terms.sum(axis=-1)))
            step = (reached - target) * terms.sum(axis=-1) / (terms * times).sum(axis=-1)
            spread = spread + step
            if np.all(np.abs(step) <= 1e-12 * np.abs(spread) + 1e-300):
                return plain(np.where(worthless, np.inf, spread + 0.0))
    raise ConvergenceError("no spread reproduces this price")


def spread_at_price(times: Array, values: Array, price: Numbers) -> Numbers:
    """The spread at which riskless payments, of these present ``values``, are worth ``price``."""
    with np.errstate(divide="ignore"):
        return implied_spread(times, values, np.log(np.maximum(price, 0) / values.sum(axis=-1)))
