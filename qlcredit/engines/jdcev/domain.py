"""The range of the log stock, in its moving frame, that bears on a price."""

import math

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.processes.jdcev import MovingFrame


@attrs.frozen
class StockRange:
    """From ``low`` to ``high``, with today's price at zero.

    Attributes:
        at_floor: The stock can fall to ``low``, where values are taken to be proportional to it.
            Otherwise ``low`` is out of reach, as ``high`` always is.
        width: The scale on which values vary, at any maturity.
        margin: The outer strip at an end out of reach, over which transport is faded out.
    """

    low: float
    high: float
    at_floor: bool
    width: float
    margin: float

    def fade(self, x: Array) -> Array:
        """1 inside, falling smoothly to 0 at the ends, so that they need no inflow condition."""
        room = self.high - x if self.at_floor else np.minimum(self.high - x, x - self.low)
        share = np.clip(room / self.margin, 0, 1)
        return np.asarray(share * share * (3 - 2 * share))


def stock_range(frame: MovingFrame, accuracy: float, spread: float = 0.0) -> StockRange:
    """Bounds from the Bessel process ``S ** power``, widened for the rate and by ``spread``.

    Coefficients explode as the stock falls, but the probability left below ``S`` falls like
    ``S ** (2 power + 2 sensitivity)``. The floor is where that is below ``accuracy``.
    """
    model, reach = frame.model, math.sqrt(-2 * math.log(accuracy))
    power, sensitivity = model.power, model.sensitivity
    rates = math.sqrt(model.integrated_factor_variance(model.horizon))
    clock = max(float(frame.clock(model.horizon)), 0.0)
    noise = reach * power * math.sqrt(clock) * math.exp(min(power * (rates + spread), 50))
    push = (2 * sensitivity - 1 + power) * power * clock
    high = math.log((1 + noise) ** 2 + max(push, 0)) / (2 * power)
    lowest = max(1 - noise, 0) ** 2 + min(push, 0)
    shift = reach * rates + rates**2 / 2
    low = (math.log(lowest) / (2 * power) if lowest > 0 else -math.inf) - shift
    floor = math.log(accuracy) / (2 * (power + sensitivity)) - shift / 2
    width = min(1 / power, 1.5 / math.sqrt(power), 4.0, 6 / (1 + sensitivity))
    margin = width / 2
    at_floor = low - margin <= floor
    low = floor if at_floor else min(low, -margin) - margin
    high = max(max(high, reach * rates) + min(high, reach * rates) / 2, margin) + margin
    return StockRange(low - spread, high + spread, at_floor, width, margin)
