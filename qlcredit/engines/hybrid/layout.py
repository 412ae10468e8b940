"""Where the nodes and the steps go. Each level halves every cell and every step."""

import math

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.contract import NEVER, Contract
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.quadrature import subdivide
from qlcredit.processes.jdcev import JDCEVDynamics

_REACH = 5.5  # standard deviations to the ends of an axis, which 4e-8 of the paths pass
_FLOOR_DIGITS = 18.0  # minus the log of the error left by cutting the axis off near a zero stock
MARGIN = 0.1  # of log stock beyond the reach, so that a bumped spot is well inside
_WIDEST = 150.0  # of log stock, to stay clear of overflow
_NARROWEST = 1e-5  # of log stock: the least width of the fine zone, for a stock that is still
_TABLE = 401  # points at which the stretching is tabulated, to invert it

# Nodes are even within this many standard deviations of today's state, and spread out beyond.
_CORE = 0.6
_RATE_CORE = 1.5
# The core is at most this many standard deviations at the first event, however near that is.
_FIRST_EVENT_CORE = 3.0
_SOONEST = 1e-5  # years, or five minutes: cells for a nearer event would cost digits
# The weight and relative width of a second core, at the price where a call ends the contract.
_BARRIER_WEIGHT = 0.3
_BARRIER_CORE = 0.25
# Cells of the coarsest grid, for each unit of the stretched coordinate.
_STOCK_CELLS = 4.0
_RATE_CELLS_ALONE = 10.0
_RATE_CELLS_BESIDE_STOCK = 3.0
# Steps of the coarsest grid over a life with no dates. A period gets the root of its share.
_STEPS = 8.0
# Further, a step may span only this much discounting, up to a rate where little value is left.
_DISCOUNT_A_STEP = 0.15
_FASTEST_DISCOUNT = 1.0


def variance_profile(model: JDCEVDynamics) -> Profile:
    """The stock's variance a year, at today's price."""
    volatility = model.volatility
    if volatility.constant is not None:
        return Profile(volatility.constant**2)
    return volatility.weighted(volatility, volatility.knots, model.horizon)


class Layout:
    """The grids for a contract, under the model that they are laid out for.

    An axis that does not matter has a single node.

    Attributes:
        kinks: Stock prices, all nodes, across which today's values need not be smooth.
    """

    def __init__(
        self, model: JDCEVDynamics, contract: Contract, has_stock: bool, has_rate: bool
    ) -> None:
        self._model, self._contract = model, contract
        self.has_stock, self.has_rate = has_stock, has_rate
        self._end = max(float(contract.dates[-1]), 1e-10)
        self._variance = variance_profile(model)
        self._deviation = math.sqrt(max(float(self._variance.integral(self._end)), 0.0))
        self._discount_deviation = 0.0
        self._rate_reach = 0.0
        self.kinks: list[float] = []
        if has_rate:
            self._lay_out_rate()
        if has_stock:
            self._lay_out_stock()
        self._counts = self._coarsest_steps()

    def step_counts(self, level: int) -> Array:
        return np.asarray(self._counts * 2**level)

    def nodes(self, level: int) -> int:
        rates = 2 * self._rate_cells * 2**level + 1 if self.has_rate else 1
        return rates * (int(self._stock_cells.sum()) * 2**level + 1 if self.has_stock else 1)

    def factor(self, level: int) -> Array:
        """The short rate less its mean, at each node. The middle one is zero."""
        if not self.has_rate:
            return np.zeros(1)
        cells = self._rate_cells * 2**level
        stretched = np.arange(-cells, cells + 1) * (self._rate_end / cells)
        return np.asarray(self._rate_core * np.sinh(stretched))

    def stock(self, level: int) -> Array:
        if not self.has_stock:
            return np.array([self._model.spot])
        counts = self._stock_cells * 2**level
        log_stock = np.interp(subdivide(self._edges, counts), self._stretched, self._table)
        stock = self._model.spot * np.exp(log_stock)
        stock[counts.cumsum()[:-1]] = self._pins
        return np.asarray(stock)

    def _coarsest_steps(self) -> Array:
        model, dates = self._model, self._contract.dates
        spans = dates[1:] - dates[:-1]
        discount = model.mean_rate.integral(dates) + model.intensity.integral(dates)
        discount = np.minimum(np.abs(discount[1:] - discount[:-1]), _FASTEST_DISCOUNT * spans)
        counts = np.maximum(_STEPS * np.sqrt(spans / self._end), discount / _DISCOUNT_A_STEP)
        # The most negative rate on the grid must not outweigh the time derivative.
        counts = np.maximum(counts, 3 * self._rate_reach * spans)
        return np.ceil(counts - 1e-9).astype(int).clip(1)

    def _lay_out_rate(self) -> None:
        model = self._model
        deviation = math.sqrt(model.factor_variance(self._end))
        early = math.sqrt(model.factor_variance(max(self._contract.first_event, _SOONEST)))
        self._discount_deviation = math.sqrt(model.integrated_factor_variance(self._end))
        # Discounting, and payment in a correlated stock, shift the rates that matter.
        shift = self._discount_deviation + self.has_stock * abs(model.correlation) * min(
            self._deviation, _REACH
        )
        self._rate_reach = (_REACH + shift) * deviation
        self._rate_core = min(_RATE_CORE * deviation, _FIRST_EVENT_CORE * early)
        self._rate_end = math.asinh(self._rate_reach / self._rate_core)
        density = _RATE_CELLS_BESIDE_STOCK if self.has_stock else _RATE_CELLS_ALONE
        self._rate_cells = math.ceil(density * self._rate_end)

    def _lay_out_stock(self) -> None:
        model, contract = self._model, self._contract
        times = np.linspace(0, self._end, 9)
        drift = model.mean_rate.integral(times) + model.intensity.integral(times)
        drift = drift - model.dividend_yield * times
        noise = _REACH * self._discount_deviation
        low, high = _log_stock_range(
            model, self._deviation, float(drift.min()) - noise, float(drift.max()) + noise
        )

        first = min(max(contract.first_event, _SOONEST), self._end)
        travel = float(np.abs(drift).max())
        spread = math.hypot(self._deviation, self._discount_deviation, travel)
        early = math.sqrt(max(float(self._variance.integral(first)), 0.0))
        early = math.hypot(early, spread * first / self._end)
        # Values vary with the stock's own volatility too, over a log distance of 1 / power.
        core = min(_CORE * spread, _FIRST_EVENT_CORE * early, 1 / max(model.power, 0.5))
        core = max(core, _NARROWEST)

        forced = contract.forced_conversion(contract.cash_on)
        lowest, highest = model.spot * math.exp(low), model.spot * math.exp(high)
        triggers = [right.trigger for right in contract.rights]
        required = [price for price in (*triggers, forced[0]) if lowest < price < highest]
        wanted = [price for price in dict.fromkeys(forced.tolist()) if lowest < price < highest]

        self._table = core * np.sinh(
            np.linspace(math.asinh(low / core), math.asinh(high / core), _TABLE)
        )
        self._stretched = np.arcsinh(self._table / core)
        if contract.has_windows and (required or wanted):
            barrier = math.log((required or wanted)[0] / model.spot)
            width = _BARRIER_CORE * max(min(_CORE * spread, 1.0), _NARROWEST)
            self._stretched += _BARRIER_WEIGHT * np.arcsinh((self._table - barrier) / width)
        self._pin(required, [model.spot, *wanted])
        self.kinks = sorted(price for price in required if price in self._pins)

    def _pin(self, required: list[float], wanted: list[float]) -> None:
        """Put nodes on the required prices, and on wanted ones that crowd no other."""
        prices = np.array(required + wanted)
        places = np.interp(np.log(prices / self._model.spot), self._table, self._stretched)
        taken = {self._stretched[0]: 0.0, self._stretched[-1]: NEVER}
        for i, (price, place) in enumerate(zip(prices, places, strict=True)):
            room = 1e-9 if i < len(required) else 0.5 / _STOCK_CELLS
            if all(abs(place - other) > room for other in taken):
                taken[place] = price
        self._edges = np.array(sorted(taken))
        self._pins = [taken[place] for place in self._edges[1:-1]]
        self._stock_cells = np.ceil(np.diff(self._edges) * _STOCK_CELLS).astype(int)


def _log_stock_range(
    model: JDCEVDynamics, deviation: float, fall: float, rise: float
) -> tuple[float, float]:
    """The log stock's reach, from the Bessel process ``S ** power`` and the extremes of its drift.

    Where the stock can reach zero, the axis ends once the volatility is so high that values are
    linear in the stock.
    """
    power, sensitivity = max(model.power, 1e-6), model.sensitivity
    noise = power * deviation
    push = (2 * sensitivity + 1 + 2 * power) * noise * deviation
    high = rise + math.log((1 + _REACH * noise) ** 2 + push) / (2 * power)

    fallen = deviation * math.exp(min(-power * fall, 50))
    lowest = max(1 - _REACH * power * fallen, 0) ** 2 - power * fallen**2
    low = fall + math.log(lowest) / (2 * power) if lowest > 0 else -math.inf
    if noise > 0:
        log_clock = _FLOOR_DIGITS / (1 + (0.5 + sensitivity) / power)
        floor = (math.log(noise) - log_clock / 2) / power
        low = max(low, min(floor, -1 / power))
    return max(low - MARGIN, -_WIDEST), min(high + MARGIN, _WIDEST)
