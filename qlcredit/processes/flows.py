"""Revenue and expenses, as functions of a firm's operating assets."""

import math
from typing import Any

import attrs
import numpy as np

from qlcredit.core.callables import CheckedFunction, number_or_function
from qlcredit.core.roles import MONEY, role
from qlcredit.core.types import Numbers
from qlcredit.core.units import rescaled
from qlcredit.core.validators import (
    FINITE,
    NON_NEGATIVE,
    NON_NEGATIVE_VOLATILITY,
    Bounds,
    by_value,
    checked,
    reject,
)
from qlcredit.market.quotes import quoted
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.special import decayed_time

_COEFFICIENT = checked(FINITE.number)


@attrs.frozen
class LogarithmicIntensity:
    """``constant + slope * log(v)``: the paper's revenue.

    Args:
        constant: In money a year.
        slope: In money a year, for each unit of the log of the operating assets ``v``.

    Raises:
        InvalidInputError: If a number is not finite.

    >>> round(float(LogarithmicIntensity(slope=126)(730.0)), 1)
    830.7
    """

    constant: float = attrs.field(metadata=MONEY, default=0.0, validator=_COEFFICIENT)
    slope: float = attrs.field(default=0.0, validator=_COEFFICIENT)

    def __call__(self, assets: Numbers) -> Numbers:
        return self.constant + self.slope * np.log(assets)

    def _total(self, assets: float, depreciation: float, years: float) -> float:
        return (self.constant + self.slope * (math.log(assets) - depreciation * years / 2)) * years


@attrs.frozen
class QuadraticIntensity:
    """``constant + linear * v + quadratic * v**2``: the paper's expenses.

    Args:
        constant: In money a year.
        linear: A year, as a share of the operating assets ``v``.
        quadratic: A year, for each unit of their square.

    Raises:
        InvalidInputError: If a number is not finite.

    >>> round(float(QuadraticIntensity(73, 1, 1e-4)(730.0)), 2)
    856.29
    """

    constant: float = attrs.field(metadata=MONEY, default=0.0, validator=_COEFFICIENT)
    linear: float = attrs.field(default=0.0, validator=_COEFFICIENT)
    quadratic: float = attrs.field(default=0.0, validator=_COEFFICIENT)

    def __call__(self, assets: Numbers) -> Numbers:
        return self.constant + (self.linear + self.quadratic * assets) * assets

    def _total(self, assets: float, depreciation: float, years: float) -> float:
        once, twice = decayed_time(depreciation, years), decayed_time(2 * depreciation, years)
        return float(
            self.constant * years + (self.linear * once + self.quadratic * assets * twice) * assets
        )


@attrs.frozen
class Flow:
    """Revenue or expenses.

    The total by ``t`` is ``(1 + weight * M(t))`` times the integral of ``intensity`` along the
    operating assets, where ``M`` is a lognormal martingale from 1.

    Args:
        intensity: Money a year: a number, or a function of the operating assets.
        weight: The size of the uncertain part, against the certain part.
        volatility: Of ``M``.

    Raises:
        InvalidInputError: If a number is outside its range.

    >>> Flow(intensity=80, weight=0.25, volatility=0.1).weight
    0.25
    """

    intensity: Any = attrs.field(
        metadata=role(money=True, of_money=True),
        validator=checked(number_or_function(NON_NEGATIVE, None)),
        eq=by_value,
    )
    weight: float = attrs.field(validator=checked(NON_NEGATIVE.number))
    volatility: Any = attrs.field(
        validator=checked(quoted(NON_NEGATIVE_VOLATILITY, NON_NEGATIVE_VOLATILITY.number))
    )


def integrated(
    name: str,
    flow: Flow,
    assets: float,
    depreciation: float,
    years: float,
    bounds: Bounds = NON_NEGATIVE,
) -> float:
    """The integral of the intensity along assets that depreciate."""
    intensity, label = flow.intensity, f"{name}.intensity"
    if not callable(intensity):
        return float(intensity * years)
    if isinstance(intensity, LogarithmicIntensity | QuadraticIntensity):
        for end in (assets, max(assets * math.exp(-depreciation * years), 1e-300)):
            if not bounds.contains(intensity(end)):
                reject(f"{label}({end:g})", intensity(end), bounds.allowed)
        return intensity._total(assets, depreciation, years)
    function = CheckedFunction(label, intensity, bounds)
    along = Profile.approximate(lambda t: function(assets * np.exp(-depreciation * t)), years)
    return float(along.integral(years))


@rescaled.register(LogarithmicIntensity)
def _(intensity: LogarithmicIntensity, factor: float) -> LogarithmicIntensity:
    constant = intensity.constant - intensity.slope * math.log(factor)
    return LogarithmicIntensity(factor * constant, factor * intensity.slope)


@rescaled.register(QuadraticIntensity)
def _(intensity: QuadraticIntensity, factor: float) -> QuadraticIntensity:
    constant, quadratic = factor * intensity.constant, intensity.quadratic / factor
    return QuadraticIntensity(constant, intensity.linear, quadratic)
