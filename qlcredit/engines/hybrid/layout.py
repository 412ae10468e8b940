"""Where the nodes and the steps go. Each level halves every cell and every step."""

import math

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.axes import Axis, Core
from qlcredit.engines.hybrid.contract import Contract
from qlcredit.numerics.profile import Profile
from qlcredit.processes.jdcev import JDCEVDynamics

MARGIN = 0.1  # of log stock beyond its reach, so that a bumped spot is well inside
_REACH = 5.5  # standard deviations to the ends of an axis, which 4e-8 of the paths pass
_FLOOR_DIGITS = 18.0  # minus the log of the error left by cutting the axis off near a zero stock
_LOWEST, _HIGHEST = -400.0, 150.0  # of log stock, to stay clear of underflow and overflow
_NARROWEST = 1e-5  # of log stock: the least width of a core, for a stock that is still

# The main core's width in standard deviations, and its cells at level 0. These balance the errors
# of space and time on convertibles and callables of five to ten years.
_STOCK_WIDTH, _STOCK_CELLS = 0.6, 3.0
_RATE_WIDTH, _RATE_CELLS_ALONE, _RATE_CELLS_BESIDE_STOCK = 1.5, 7.0, 2.4
# A share of those cells goes to a core of this many standard deviations at the first event, whose
# kink is still sharp today if it is near.
_FIRST_EVENT_WIDTH, _FIRST_EVENT_SHARE = 2.0, 0.3
_SOONEST = 1e-5  # years, or five minutes: cells for a nearer event would cost digits
# A further core, where a call ends the contract: its width over the main one's, and its cells.
_BARRIER_WIDTH, _BARRIER_CELLS = 0.25, 0.9
_THINNEST_LAYER = 0.03  # of the main core: the table of the stretching resolves no less
# Steps at level 0 over a life with no dates. A period gets the root of its share.
_STEPS = 6.3
# Further, a step may span only this much discounting, up to a rate at which little value is left.
_DISCOUNT_A_STEP, _FASTEST_DISCOUNT = 0.2, 1.0
# And only this much at the most negative rate on the grid, which must not outweigh the step.
_GROWTH_A_STEP = 1 / 3


def variance_profile(model: JDCEVDynamics) -> Profile:
    """The stock's variance a year, at today's price."""
    volatility = model.volatility
    if volatility.constant is not None:
        return Profile(volatility.constant**2)
    return volatility.weighted(volatility, volatility.knots, model.horizon)


class Layout:
    """The grids for a contract, under the model that they are laid out for.

    A factor that does not matter has a single node.

    Attributes:
        kinks: Stock prices, all nodes, across which today's values need not be smooth.
    """

    def __init__(
        self, model: JDCEVDynamics, contract: Contract, has_stock: bool, has_rate: bool
    ) -> None:
        self._model, self._contract = model, contract
        self.has_stock, self.has_rate = has_stock, has_rate
        self._end = max(float(contract.dates[-1]), min(_SOONEST, model.horizon))
        self._first = min(max(contract.first_event, _SOONEST), self._end)
        variances = variance_profile(model).integral(np.array([self._first, self._end]))
        self._early_deviation, self._deviation = np.sqrt(variances.clip(0)).tolist()
        self._discount_deviation = self._rate_reach = 0.0
        self.kinks: list[float] = []
        if has_rate:
            self._lay_out_rate()
        if has_stock:
            self._lay_out_stock()
        self._counts = self._coarsest_steps()

    def step_counts(self, level: int) -> Array:
        return np.asarray(self._counts * 2**level)

    def size(self, level: int) -> int:
        rates = 2 * self._upper_rates.size(level) - 1 if self.has_rate else 1
        return rates * (self._log_stock.size(level) if self.has_stock else 1)

    def factor(self, level: int) -> Array:
        """The short rate less its mean, at each node. The middle one is zero."""
        if not self.has_rate:
            return np.zeros(1)
        upper = self._upper_rates.nodes(level)
        return np.concatenate([-upper[:0:-1], upper])

    def stock(self, level: int) -> Array:
        if not self.has_stock:
            return np.array([self._model.spot])
        stock = self._model.spot * np.exp(self._log_stock.nodes(level))
        stock[self._log_stock.pinned_nodes(level)] = self._pinned_prices
        return np.asarray(stock)

    def _coarsest_steps(self) -> Array:
        model, dates = self._model, self._contract.dates
        spans = dates[1:] - dates[:-1]
        accrued = model.mean_rate.integral(dates) + model.intensity.integral(dates)
        discount = np.minimum(np.abs(accrued[1:] - accrued[:-1]), _FASTEST_DISCOUNT * spans)
        counts = np.maximum(_STEPS * np.sqrt(spans / self._end), discount / _DISCOUNT_A_STEP)
        counts = np.maximum(counts, self._rate_reach * spans / _GROWTH_A_STEP)
        counts[:1] = counts[:1].clip(2)  # nothing later smooths the error of the last stretch
        return np.asarray(np.ceil(counts * (1 - 1e-9)), dtype=int)

    def _lay_out_rate(self) -> None:
        model = self._model
        deviation = math.sqrt(model.factor_variance(self._end))
        early = math.sqrt(model.factor_variance(self._first))
        self._discount_deviation = math.sqrt(model.integrated_factor_variance(self._end))
        # Discounting, and payment in a correlated stock, shift the rates that matter.
        by_stock = abs(model.correlation) * min(self._deviation, _REACH) if self.has_stock else 0
        self._rate_reach = (_REACH + self._discount_deviation + by_stock) * deviation
        cells = _RATE_CELLS_BESIDE_STOCK if self.has_stock else _RATE_CELLS_ALONE
        self._upper_rates = Axis(
            0.0, self._rate_reach, _cores(_RATE_WIDTH * deviation, early, cells)
        )

    def _lay_out_stock(self) -> None:
        model, contract = self._model, self._contract
        times = self._end / 8 * np.arange(9)
        drift = model.mean_rate.integral(times) + model.intensity.integral(times)
        drift = (drift - model.dividend_yield * times).tolist()
        noise = _REACH * self._discount_deviation
        low, high = _log_stock_range(model, self._deviation, min(drift) - noise, max(drift) + noise)

        travel = max(drift) - min(drift)
        spread = math.hypot(self._deviation, self._discount_deviation, travel)
        early = math.hypot(self._early_deviation, spread * self._first / self._end, _NARROWEST)
        # However wide the spread, values vary as the stock does, and as its volatility does.
        width = max(min(_STOCK_WIDTH * spread, 1 / max(model.power, 0.5)), _NARROWEST)
        # Against a strong drift, exercise in a window is felt only within a thin layer.
        layer = math.inf
        if contract.has_windows and travel > 0:
            layer = max(self._deviation**2 / travel, _THINNEST_LAYER * width)
        cores = _cores(width, min(early, layer / _FIRST_EVENT_WIDTH), _STOCK_CELLS)

        lowest, highest = model.spot * math.exp(low), model.spot * math.exp(high)
        forced = contract.forced_conversion(contract.cash_on).tolist()
        triggers = [right.trigger for right in contract.rights]
        required = [price for price in (*triggers, forced[0]) if lowest < price < highest]
        wanted = [price for price in dict.fromkeys(forced) if lowest < price < highest]
        if contract.has_windows and (required or wanted):
            barrier = math.log((required or wanted)[0] / model.spot)
            cores.append(Core(barrier, min(_BARRIER_WIDTH * width, layer), _BARRIER_CELLS))
        prices = [*required, model.spot, *wanted]
        logs = [math.log(price / model.spot) for price in prices]
        self._log_stock = Axis(low, high, cores, logs[: len(required)], logs[len(required) :])
        self._pinned_prices = [prices[pin] for pin in self._log_stock.pins]
        self.kinks = [prices[pin] for pin in self._log_stock.pins if pin < len(required)]


def _cores(width: float, early_deviation: float, cells: float) -> list[Core]:
    """The cores around today's state."""
    early_width = _FIRST_EVENT_WIDTH * early_deviation
    if early_width >= width:
        return [Core(0.0, width, cells)]
    early_cells = _FIRST_EVENT_SHARE * cells
    return [Core(0.0, width, cells - early_cells), Core(0.0, early_width, early_cells)]


def _log_stock_range(
    model: JDCEVDynamics, deviation: float, fall: float, rise: float
) -> tuple[float, float]:
    """The log stock's reach, from the Bessel process ``S ** power`` and the extremes of its drift.

    Where the stock can reach zero, the axis ends at a floor. The error from that is the time that
    the stock takes from there to zero, which goes as ``S ** (2 power)``, times the chance of
    getting there without a jump, ``S ** (2 sensitivity)``.
    """
    power, sensitivity = max(model.power, 1e-6), model.sensitivity
    noise = power * deviation
    push = (2 * sensitivity + 1 + 2 * power) * noise * deviation
    high = rise + math.log((1 + _REACH * noise) ** 2 + push) / (2 * power)

    fallen = deviation * math.exp(min(-power * fall, 50))
    lowest = max(1 - _REACH * power * fallen, 0) ** 2 - power * fallen**2
    low = fall + math.log(lowest) / (2 * power) if lowest > 0 else -math.inf
    if noise > 0:
        floor = (min(math.log(noise), 0) - _FLOOR_DIGITS / 2) / (power + sensitivity)
        low = max(low, fall + floor)
    return max(low - MARGIN, _LOWEST), min(high + MARGIN, _HIGHEST)
