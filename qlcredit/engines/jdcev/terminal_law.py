"""The law of the JDCEV stock at one date, with deterministic rates.

Divide the stock by today's price and by the growth that the rate, the dividend and the base
intensity give it. What is left, ``X``, starts at 1 and is a martingale that is 0 in default. It
depends on time only through a ``clock``: the variance accumulated where ``X`` stays at 1.

With the stock as numeraire there is no default, and ``X ** (2 power) / (power^2 clock)`` is a
noncentral chi-square (Carr and Linetsky). Its Bessel function has the order
``(sensitivity + 1/2) / power``, and its three large exponents cancel by hand. With
``push = order power^2 clock``, and ``m`` the positive root of ``m^2 + 2 push m = X ** (2 power)``,
the density of ``log X`` is::

    exp(-(m - 1)^2 / (2 power^2 clock) - order (m - 1 - log m))
        * X ** (2 power) / sqrt(2 pi clock (m + push)) * bessel_factor

This keeps its digits at any maturity, and becomes the normal density as the power vanishes.
"""

import math

import attrs
import numpy as np
from scipy.special import expit, gammainc, gammaincc

from qlcredit.core.types import Array
from qlcredit.numerics.bessel import bessel_factor

# A smaller power is lognormal to the last digit, so that a power of 0 needs no formula of its own.
_LEAST_POWER = 1e-18
# A gamma variate lies within this many deviations of its mean, but for a chance of 1e-17 ...
_GAMMA_DEVIATIONS = 8.5
# ... and this much further up, for the exponential tail of a small shape.
_GAMMA_TAIL = 32.0
# The tanh-sinh rule on [0, 1]: fine enough for a bell that is 17 deviations wide, and long enough
# to come within 1e-16 of either end.
_STEPS = np.arange(-76, 77) / 24
_NODES = expit(math.pi * np.sinh(_STEPS))
_WEIGHTS = np.cosh(_STEPS) * _NODES * _NODES[::-1]


def _positive_power(power: float) -> float:
    return max(power, _LEAST_POWER)


@attrs.frozen
class TerminalLaw:
    """Each method takes positive clocks, which broadcast against its other argument."""

    power: float = attrs.field(converter=_positive_power)
    sensitivity: float

    @property
    def order(self) -> float:
        return (self.sensitivity + 0.5) / self.power

    def bulk(self, clock: Array) -> tuple[Array, Array]:
        """Roughly the centre and the deviation of ``log X``, from the chi-square's moments."""
        push = (self.order + 1) * self.power**2 * clock
        centre = np.log1p(2 * push) / (2 * self.power)
        return centre, np.sqrt(clock) * np.sqrt(1 + push) / (1 + 2 * push)

    def leading_log_density(self, log_stock: Array, clock: Array) -> tuple[Array, Array]:
        """The log density of ``log X`` but for ``bessel_factor``, and that factor's radius."""
        bessel_time = self.power**2 * clock
        push = self.order * bessel_time
        log_square = 2 * self.power * log_stock
        square = np.exp(log_square)
        hypotenuse = np.sqrt(push * push + square)
        root = square / (hypotenuse + push)
        excess = (np.expm1(log_square) - 2 * push) / (hypotenuse + (1 + push))  # root - 1
        log_root = np.where(root < 0.5, np.log(root), np.log1p(np.maximum(excess, -0.5)))
        exponent = excess * excess / (2 * bessel_time) + self.order * (excess - log_root)
        log_scale = np.log(hypotenuse * (2 * math.pi * clock)) / 2
        return log_square - exponent - log_scale, hypotenuse / bessel_time

    def density(self, log_stock: Array, clock: Array, log_weight: Array) -> Array:
        """The density of ``log X`` with the stock as numeraire, times ``exp(log_weight)``."""
        leading, radius = self.leading_log_density(log_stock, clock)
        return np.asarray(np.exp(leading + log_weight) * bessel_factor(self.order, radius))

    def default_probability(self, clock: Array) -> Array:
        """The chance that ``X`` is 0, to its relative accuracy, for a flat array of clocks.

        With ``g`` a gamma variate of shape ``1 / (2 power)`` and ``limit = 1 / (2 power^2 clock)``,
        the firm survives with probability ``(1 - g / limit) ** (sensitivity / power)``, and never
        beyond the limit. The mean is taken with the shape one higher, whose density is bounded.
        """
        shape, limit = 0.5 / self.power, 0.5 / (self.power**2 * clock)
        beyond = np.asarray(gammaincc(shape, limit))
        if not self.sensitivity:
            return beyond
        reach = _GAMMA_DEVIATIONS * math.sqrt(shape + 1)
        high = np.minimum(limit, shape + reach + _GAMMA_TAIL)[:, None]
        low = np.clip(high - reach, 0, max(shape - reach, 0.0))
        variate = low + (high - low) * _NODES
        peak = np.minimum(high, shape)
        log_density = shape * np.log1p((variate - peak) / peak) - (variate - peak)
        weights = np.exp(log_density - log_density.max(axis=1, keepdims=True)) * _WEIGHTS
        share = np.minimum(variate / limit[:, None], np.nextafter(1, 0))
        jumped = -np.expm1(self.sensitivity / self.power * np.log1p(-share))
        mean = (weights * jumped / variate).sum(axis=1) / weights.sum(axis=1)
        return np.asarray(np.minimum(beyond + gammainc(shape + 1, limit) * shape * mean, 1))
