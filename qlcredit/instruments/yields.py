"""Between a bond's quoted price and its yield."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy

from qlcredit.core.errors import ConvergenceError
from qlcredit.market.bonds import MarketBond, Settlement

_WIDEST_LOG_YIELD = 64.0  # a bond days from maturity, at a distressed price


@attrs.frozen
class Yields:
    """``figure(name, yield)`` is the ``cleanPrice`` per 100, ``duration`` or ``convexity``."""

    figure: Callable[[str, float], float]
    frequency: int

    @staticmethod
    def of(bond: MarketBond, day_counter: object = None, frequency: int | None = None) -> "Yields":
        own_counter, own_frequency = bond.conventions()
        counter = own_counter if day_counter is None else day_counter
        periods = frequency or own_frequency
        return Yields(lambda name, rate: bond.yield_figure(name, rate, counter, periods), periods)

    @staticmethod
    def in_years(payments: dict[float, float], settlement: Settlement, frequency: int) -> "Yields":
        times, amounts = np.transpose(list(payments.items()))

        def figure(name: str, rate: float) -> float:
            growth = 1 + rate / frequency
            with np.errstate(over="ignore"):
                values = amounts * growth ** (-frequency * times)
            if name == "cleanPrice":
                return float(100 * (values.sum() - settlement.accrued) / settlement.notional)
            if name == "duration":
                return float(times @ values / values.sum() / growth)
            return float((times * (times + 1 / frequency)) @ values / values.sum() / growth**2)

        return Yields(figure, frequency)

    def rate_at(self, quote: float) -> float:
        def rate(log_yield: float) -> float:
            return float(self.frequency * np.expm1(log_yield / self.frequency))

        def excess(log_yield: float) -> float:
            return min(self.figure("cleanPrice", rate(log_yield)), 1e300) - quote

        end = 0.25 if excess(0.0) > 0 else -0.25
        while excess(end) * end > 0:
            end *= 2
            if not -16 <= end <= _WIDEST_LOG_YIELD:
                raise ConvergenceError(f"no yield gives a price of {quote:g}")
        return rate(scipy.optimize.brentq(excess, *sorted((0.0, end)), xtol=1e-15))
