"""How far the estimated speed of mean reversion strays, in a history of few half-lives.

The estimate's law depends on the speed only through ``speed * span``, the reversions that the
history holds. Below some tens of them it is skewed and far too high, so it is simulated once, on
a grid of true values, and inverted (Andrews's method). Beyond the grid it is nearly normal.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qlcredit.core.types import Array

_REVERSIONS = np.append(0, np.geomspace(0.5, 60, 17))
_PATHS = 2000  # puts the 2.5% quantiles within a third of a point of their level
_MOST_STEPS = 250  # more steps over the same span change the law very little
_TAIL = 0.025
# The mean's interval takes the slowest speed that is this likely. By simulation, that gives it a
# coverage of 95% or more wherever the history holds a reversion or more.
_CAUTIOUS_TAIL = 0.1


class SpeedInference(NamedTuple):
    """The speed without its bias, its 95% interval, and a cautiously low value."""

    corrected: float
    low: float
    high: float
    cautious: float


def infer_speed(estimate: float, error: float, span: float, steps: int) -> SpeedInference:
    """From the maximum-likelihood speed, its large-sample standard error, and the history."""
    reversions, (means, lowest, cautious, highest) = _table(min(steps, _MOST_STEPS))
    seen = estimate * span
    # Tang and Chen's first-order bias, which is 4 / span for frequent observations.
    growth = np.exp(min(estimate * span / steps, 2))
    centre = estimate - (2.5 + growth + growth**2 / 2) / span

    def inverted(statistic: Array, normal_score: float) -> float:
        if len(reversions) > 1 and seen < statistic[-1]:
            return float(np.interp(seen, statistic, reversions)) / span
        return max(float(centre + normal_score * error), reversions[-1] / span)

    return SpeedInference(
        corrected=inverted(means, 0.0),
        low=inverted(highest, -1.96),
        # An estimate below all that a random walk gives still leaves slow reversion possible.
        high=max(inverted(lowest, 1.96), estimate, 2 / span),
        cautious=inverted(cautious, -1.28),
    )


@lru_cache(maxsize=32)
def _table(steps: int) -> tuple[Array, Array]:
    """True reversions, and the estimate's mean and three quantiles, from stationary starts."""
    reversions = _REVERSIONS[steps / 2 >= _REVERSIONS]
    kept = np.exp(-reversions / steps)[:, None]
    random = np.random.default_rng(0)
    stationary = np.sqrt(np.divide(1, 1 - kept**2, out=np.zeros_like(kept), where=kept < 1))
    level = stationary * random.standard_normal(_PATHS)
    first, total, squares, products = level, 0 * level, 0 * level, 0 * level
    for _ in range(steps):
        after = kept * level + random.standard_normal(_PATHS)
        total += level
        squares += level * level
        products += level * after
        level = after
    later_total = total - first + level
    slope = (products - total * later_total / steps) / (squares - total**2 / steps)
    estimates = -steps * np.log(np.clip(slope, 1e-3, 1))
    quantiles = np.quantile(estimates, [_TAIL, 1 - _CAUTIOUS_TAIL, 1 - _TAIL], axis=1)
    return reversions, np.maximum.accumulate([estimates.mean(axis=1), *quantiles], axis=1)
