"""The Vasicek short rate."""

from typing import Any

import attrs
import numpy as np

from qlcredit.core.bumps import raised
from qlcredit.core.roles import PER_YEAR
from qlcredit.core.types import Figure, Quoted, plain
from qlcredit.core.validators import NON_NEGATIVE, RATE, checked
from qlcredit.market.quotes import quoted, read_quote
from qlcredit.numerics.profile import Profile
from qlcredit.numerics.special import decayed_time, decayed_time_squared
from qlcredit.processes.short_rate import RATE_VOLATILITY, ShortRateProcess
from qlcredit.processes.time_functions import check_times


@attrs.frozen
class VasicekProcess(ShortRateProcess):
    """``dr = speed (mean - r) dt + volatility dW`` under the pricing measure.

    Rates may be negative, and ``speed`` or ``volatility`` zero.

    Args:
        short_rate: Today's, as a decimal.
        speed: Of mean reversion, a year.
        mean: The level that the rate reverts to, as a decimal.
        volatility: Of the rate itself, a year: 0.01 is 100 basis points.

    Raises:
        InvalidInputError: If a number is outside its range.

    >>> rates = VasicekProcess(short_rate=0.03, speed=1e-7, mean=0.03, volatility=0.01)
    >>> round(rates.discount(10), 4)
    0.7533
    """

    short_rate: Quoted = attrs.field(
        metadata=PER_YEAR, validator=checked(quoted(RATE, RATE.number))
    )
    speed: float = attrs.field(validator=checked(NON_NEGATIVE.number))
    mean: float = attrs.field(metadata=PER_YEAR, validator=checked(RATE.number))
    volatility: Quoted = attrs.field(
        validator=checked(quoted(RATE_VOLATILITY, RATE_VOLATILITY.number))
    )

    def discount(self, time: Any) -> Figure:
        """``exp(-mean t - (r - mean) B(t) + volatility^2 / 2 * integral of B^2)``.

        ``B(t) = (1 - exp(-speed t)) / speed``. The usual closed form of the integral cancels
        catastrophically at a small speed, and is not used there.
        """
        years = check_times("time", time)
        gap = read_quote("short_rate", self.short_rate, RATE) - self.mean
        expected = self.mean * years + gap * decayed_time(self.speed, years)
        variance = self._factor_volatility() ** 2 * decayed_time_squared(self.speed, years)
        with np.errstate(over="ignore"):
            return plain(
                NON_NEGATIVE.numbers("the discount factor", np.exp(variance / 2 - expected))
            )

    def expected_rate(self, time: Any) -> Figure:
        """The mean of the short rate at each time."""
        gap = read_quote("short_rate", self.short_rate, RATE) - self.mean
        return plain(self.mean + gap * np.exp(-self.speed * check_times("time", time)))

    def forward_rate(self, time: Any) -> Figure:
        """Today's instantaneous forward rate for each time."""
        volatility = read_quote("volatility", self.volatility, RATE_VOLATILITY)
        exposure = decayed_time(self.speed, check_times("time", time))
        return plain(self.expected_rate(time) - (volatility * exposure) ** 2 / 2)

    def _profiles(self, horizon: float) -> tuple[Profile, Profile]:
        rates = self.snapshot()
        mean = Profile.approximate(rates.expected_rate, horizon, smooth=True)
        return mean, Profile.approximate(rates.forward_rate, horizon, smooth=True)


@raised.register(VasicekProcess)
def _(rates: VasicekProcess, shift: float) -> VasicekProcess:
    return attrs.evolve(rates, short_rate=raised(rates.short_rate, shift), mean=rates.mean + shift)
