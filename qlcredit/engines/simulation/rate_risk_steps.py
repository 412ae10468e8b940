"""Exact steps of a lognormal firm together with a Gaussian short rate.

A shock to the rate earns ``B(u)`` of interest in the ``u`` years that follow. So the interest over
a step is a multiple of the step's total shock, by the mean of ``B``, plus an independent part, by
the scatter of ``B``. Both are found by quadrature, and share no formula with the solver.
"""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.rate_risk.law import volatility_of
from qlcredit.engines.simulation.estimator import antithetic_normals
from qlcredit.numerics.quadrature import gauss_panels
from qlcredit.numerics.special import decayed_time
from qlcredit.processes.firm import FirmDynamics
from qlcredit.processes.rate_factor import RateFactor

# Panels that halve toward zero integrate B to rounding, up to a speed times years of 1e5.
_NODES, _WEIGHTS = (
    part.ravel() for part in gauss_panels(np.append(0, 2.0 ** np.arange(-15, 1)), 8)
)


@attrs.frozen(eq=False)
class State:
    """A block of paths at one time.

    Attributes:
        log_growth: The log of the firm's value over today's.
        deflator: The path's discount factor over today's curve's. Its mean is 1.
    """

    time: float
    log_growth: Array
    deflator: Array


class GaussianSteps:
    """Antithetic paths on a grid of ``times`` from zero, under the risk-neutral measure."""

    def __init__(self, firm: FirmDynamics, factor: RateFactor, times: Array) -> None:
        self.times, self._factor, self._volatility = times, factor, volatility_of(firm)
        self._lengths = np.diff(times)
        self._mean, self._scatter = _exposure_moments(factor.speed, self._lengths)
        mean, scatter = _exposure_moments(factor.speed, times[1:])
        interest_variance = factor.rate_volatility**2 * times[1:] * (mean**2 + scatter**2)
        # The short rate's mean exceeds the forward rate by what makes the deflator's mean 1.
        self._convexity = interest_variance / 2
        drag = self._volatility**2 / 2 * times[1:]
        self._trend = firm.log_growth(times[1:]) + self._convexity - drag
        cross = factor.correlation * factor.rate_volatility * self._volatility * mean[-1]
        variance = (self._volatility**2 + 2 * cross) * times[-1] + interest_variance[-1]
        self._final_deviation = math.sqrt(variance)

    def states(self, random: np.random.Generator, pairs: int) -> Iterator[State]:
        """The state today, and after each step."""
        speed, rate_volatility, correlation = attrs.astuple(self._factor)
        independent = math.sqrt(1 - correlation**2)
        rate, interest, brownian = np.zeros((3, 2 * pairs))
        yield State(0.0, np.zeros(2 * pairs), np.ones(2 * pairs))
        for step, length in enumerate(self._lengths.tolist()):
            root = math.sqrt(length)
            rate_shock, timing, firm_shock = (antithetic_normals(random, pairs) for _ in range(3))
            surprise = self._mean[step] * rate_shock + self._scatter[step] * timing
            earned = decayed_time(speed, length) * rate + rate_volatility * root * surprise
            rate += rate_volatility * root * rate_shock - speed * earned
            interest += earned
            brownian += root * correlation * rate_shock + root * independent * firm_shock
            log_growth = self._trend[step] + interest + self._volatility * brownian
            deflator = np.exp(-self._convexity[step] - interest)
            yield State(float(self.times[step + 1]), log_growth, deflator)

    def score(self, final: State) -> Array:
        """The last state's log growth as a standard normal."""
        return np.asarray((final.log_growth - self._trend[-1]) / self._final_deviation)


def _exposure_moments(speed: float, lengths: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of ``B`` over the times from zero to each length."""
    exposure = decayed_time(speed, lengths[:, None] * _NODES)
    mean = exposure @ _WEIGHTS
    return mean, np.sqrt((exposure - mean[:, None]) ** 2 @ _WEIGHTS)
