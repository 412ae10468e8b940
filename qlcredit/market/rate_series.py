"""Telling a series of rates in percent from one in decimals, where no single figure shows it."""

import numpy as np

from qlcredit.core.types import Array
from qlcredit.core.validators import RATE, warn_of_units

_HIGHEST_TYPICAL = 0.2  # few currencies have had riskless rates above 20% most of the time
# Near-zero rates in percent pass for decimals by their level, but then move implausibly fast:
# by over 4 points a root year, across a range of over 6 points.
_HIGHEST_VOLATILITY, _WIDE_RANGE = 0.04, 0.06
_LEAST_LENGTH = 3


def check_rate_series(name: str, value: object, least: int = 1) -> Array:
    """A series of decimal rates. One that looks like percent warns."""
    rates = RATE.series(name, value, least)
    warn_of_percent(name, np.asarray(rates))
    return rates


def warn_of_percent(name: str, rates: Array, years: Array | None = None) -> None:
    """Warn of rates, at rising ``years`` if they are a history, that are all below 1 in percent."""
    if len(rates) < _LEAST_LENGTH or np.abs(rates).max() > RATE.usual:
        return  # a rate above 1 is warned of by itself
    typical = float(np.median(np.abs(rates)))
    too_high = typical > _HIGHEST_TYPICAL
    too_fast = False
    if years is not None and np.ptp(rates) > _WIDE_RANGE:
        volatility = np.sqrt(np.sum(np.diff(rates) ** 2) / np.ptp(years))
        too_fast = volatility > _HIGHEST_VOLATILITY
    if too_high or too_fast:
        warn_of_units(
            f"{name} looks like percent: as decimals it runs from {rates.min():.1%} to"
            f" {rates.max():.1%}. If it is percent, divide it by 100"
        )
