"""The log of a jumping firm's value, in plain numbers, and how far it can stray."""

import math

import attrs
import numpy as np

from qlcredit.core.errors import UnsupportedError
from qlcredit.core.types import Alike, Array, Numbers, like
from qlcredit.core.validators import NON_NEGATIVE, POSITIVE
from qlcredit.numerics.profile import Profile
from qlcredit.processes.firm import FirmDynamics
from qlcredit.processes.jump_laws import JumpLaw

# The powers tried in a Chernoff bound run from near the largest that could be the best down to
# this, which suits a spread of thousands in the log.
_LEAST_POWER, _POWERS = 1e-3, 96
# The times at which a trend is read, as shares of the horizon.
_TIME_SHARES = np.linspace(0, 1, 33)


def drift_between_jumps(
    growth: Numbers, volatility: Numbers, intensity: Numbers, jumps: JumpLaw
) -> Numbers:
    """Of the log of assets whose mean grows at the rate ``growth``."""
    return growth - volatility**2 / 2 - intensity * jumps.mean_change()


def require_one_law(jumps: JumpLaw) -> None:
    if any(isinstance(field, np.ndarray) for field in attrs.astuple(jumps)):
        raise UnsupportedError("this method takes one law of jumps at a time, not arrays")


@attrs.frozen(eq=False)
class LogMotion:
    """``dX = (rate + excess_drift) dt + volatility dW + J dN``, from zero."""

    rate: Profile
    excess_drift: float
    volatility: float
    intensity: float
    jumps: JumpLaw

    @staticmethod
    def of(
        firm: FirmDynamics, intensity: float, jumps: JumpLaw, barrier_growth: float = 0.0
    ) -> "LogMotion":
        """The change in the log of the firm's value over a barrier that grows at this rate."""
        variance = firm.variance.constant if isinstance(firm.variance, Profile) else None
        if variance is None or not firm.is_lognormal:
            raise UnsupportedError("jumps need a constant volatility, and no payout in cash")
        require_one_law(jumps)
        intensity = NON_NEGATIVE.number("jump_intensity", intensity)
        volatility = math.sqrt(POSITIVE.number("variance", variance))
        growth = -firm.payout_rate - barrier_growth
        excess = float(drift_between_jumps(growth, volatility, intensity, jumps))
        return LogMotion(firm.rate, excess, volatility, intensity, jumps)

    def drift(self, time: Numbers) -> Numbers:
        return self.rate(time) + self.excess_drift

    def trend(self, time: Alike) -> Alike:
        """The integral of the drift."""
        return like(time, self.rate.integral(time) + self.excess_drift * time)

    def random_exponent(self, power: Numbers) -> Numbers:
        """The log of the mean of ``exp(power X)`` after a year, without the drift."""
        diffusion = (self.volatility * power) ** 2 / 2
        if self.intensity == 0:
            return diffusion
        return diffusion + self.intensity * self.jumps.mean_change(power)

    def reach(self, horizon: float, side: int, chance: float) -> float:
        """A rise (``side=1``) or fall (``-1``) that the whole path exceeds with at most ``chance``.

        This is Doob's inequality for the exponential martingale, at the best of many powers.
        """
        surprise = -math.log(chance)
        largest = math.sqrt(2 * surprise / horizon) / self.volatility
        if self.intensity > 0:
            lowest, highest = self.jumps.power_limits()
            largest = min(largest, float(highest if side > 0 else -lowest))
        powers: Array = np.geomspace(0.97 * largest, _LEAST_POWER, _POWERS)[:, None]
        times = horizon * _TIME_SHARES[1:]
        with np.errstate(over="ignore"):
            exponents = side * powers * self.trend(times)
            exponents += self.random_exponent(side * powers) * times
            return float(((surprise + np.maximum(exponents, 0)) / powers).max(axis=1).min())
