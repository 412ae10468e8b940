"""Default probabilities in CreditGrades: exact, and by the technical document's formula.

The assets, ``spot + barrier_mean * debt_per_share``, have no drift. The firm defaults when they
first lie at or below a lognormal barrier, which is drawn once, and may be above them today.

Write ``u`` for the barrier's uncertainty, ``s`` for the deviation of the log assets by a time, and
``height = log(assets / mean barrier) + u^2``. The document (Finger and others) treats the barrier's
uncertainty as assets that began to move before today. With ``A^2 = s^2 + u^2`` that gives::

    approximate = N(A / 2 - height / A) + exp(height) N(-A / 2 - height / A)

This also counts firms that touched the barrier before today, and are above it now. The exact
probability is a pair of bivariate normals (Kiesel and Veraart), which lose a small probability to
rounding. Here the difference of the two default densities is integrated instead. With
``level = height / u``, ``M`` the Mills ratio, ``s = u sinh(v)`` and ``y = level tanh(v)``::

    exact = approximate - density(level - u / 2) * (M(level + u / 2) - later)
    later = sqrt(2 / pi) * integral from 0 to v of exp(-s^2 / 8) (1 - y M(y)) / cosh(v)

The exact probability is at least half the approximate one, so it keeps its relative accuracy.

The functions take checked numbers that broadcast, and a time of 0 is allowed. The survival
probability is 1 less their result.
"""

import math

import numpy as np

from qlcredit.core.parallel import elementwise
from qlcredit.core.types import Array, Numbers
from qlcredit.numerics.erfcx_table import fast_erfcx
from qlcredit.numerics.quadrature import unit_gauss
from qlcredit.numerics.special import mills_ratio, normal_density

# The two formulas differ by less than ``exp(-y^2 / 2)`` of themselves: nothing, beyond this ``y``.
_MOST_Y = 8.0
_MOST_DEVIATION = 17.0  # of ``s``, where the integrand is below the last digit
_MOST_ANGLE = 36.0  # of ``v``, likewise
# This many Gauss points, on panels this wide in ``v``, leave a relative error of 1e-13.
_POINTS, _PANEL = 10, 1.0
_MOST_LEVERAGE = 1e100  # the mean barrier over the spot: beyond it, the variance could underflow


def default_probability(
    spot: Numbers,
    volatility: Numbers,
    debt_per_share: Numbers,
    time: Numbers,
    barrier_mean: Numbers = 0.5,
    barrier_uncertainty: Numbers = 0.3,
) -> Numbers:
    """Of default by ``time``, with the chance that the barrier is above the assets today.

    Args:
        spot: The stock's price, positive.
        volatility: The stock's. That of the assets is ``volatility * spot / assets``.
        debt_per_share: In the stock's money; 0 gives no default.
        time: In years.
        barrier_mean: The barrier's mean, as a share of the debt.
        barrier_uncertainty: The standard deviation of the barrier's log.

    >>> round(1 - default_probability(0.5, 0.4, 1.0, 5.0), 10)
    0.7900053481
    """
    arguments = spot, volatility, debt_per_share, time, barrier_mean, barrier_uncertainty
    return elementwise(_exact, *arguments)


def approximate_default_probability(
    spot: Numbers,
    volatility: Numbers,
    debt_per_share: Numbers,
    time: Numbers,
    barrier_mean: Numbers = 0.5,
    barrier_uncertainty: Numbers = 0.3,
) -> Numbers:
    """The technical document's formula. It lies between ``default_probability`` and twice that.

    >>> round(1 - approximate_default_probability(0.5, 0.4, 1.0, 5.0), 10)
    0.7892143668
    """
    arguments = spot, volatility, debt_per_share, time, barrier_mean, barrier_uncertainty
    return elementwise(_approximate, *arguments)


def _firm(
    spot: Numbers, volatility: Numbers, debt: Numbers, time: Numbers, mean: Numbers, u: Numbers
) -> tuple[Numbers, Numbers]:
    """The ``height``, which is infinite without debt, and the variance of the log assets."""
    leverage = np.minimum(np.abs(mean * debt / spot), _MOST_LEVERAGE)  # a debt of -0.0 is none
    height = np.log1p(1 / leverage)
    height += u * u
    leverage += 1
    variance = volatility / leverage
    variance *= variance
    variance *= time
    return height, variance


def _passage_probability(height: Numbers, variance: Numbers) -> Numbers:
    """The document's formula in scaled complementary error functions, which cannot overflow.

    Arrays are worked in place, for speed.
    """
    spread = np.sqrt(2 * variance)
    far = height / spread
    spread *= 0.25
    near = far - spread
    far += spread
    probability = np.copysign(fast_erfcx(np.abs(near)), near)
    probability += fast_erfcx(far)
    is_likely = np.signbit(near)
    near *= -near
    probability *= np.exp(near)
    probability *= 0.5
    probability += is_likely
    return probability


def _approximate(
    spot: Numbers, volatility: Numbers, debt: Numbers, time: Numbers, mean: Numbers, u: Numbers
) -> Numbers:
    height, variance = _firm(spot, volatility, debt, time, mean, u)
    return _passage_probability(height, variance + u * u)


def _exact(
    spot: Numbers, volatility: Numbers, debt: Numbers, time: Numbers, mean: Numbers, u: Numbers
) -> Numbers:
    height, variance = _firm(spot, volatility, debt, time, mean, u)
    probability = np.array(_passage_probability(height, variance + u * u))
    level, u, deviation = np.broadcast_arrays(height / np.abs(u), u, np.sqrt(variance))
    # A certain barrier or no debt makes this ``y`` infinite or NaN, and leaves no difference.
    differs = level * deviation / np.sqrt(variance + u * u) < _MOST_Y
    level, u, deviation = level[differs], u[differs], deviation[differs]
    angle = np.minimum(np.arcsinh(np.minimum(deviation, _MOST_DEVIATION) / u), _MOST_ANGLE)
    spared = mills_ratio(level + u / 2) - _later_defaults(level, u, angle)
    probability[differs] -= normal_density(level - u / 2) * np.maximum(spared, 0)
    return probability


def _later_defaults(level: Array, u: Array, angle: Array) -> Array:
    """``later``, panel by panel. Most firms need one panel, and a few go on."""
    total, firms, start = np.zeros(len(level)), np.arange(len(level)), 0.0
    while len(firms):
        width = np.minimum(angle[firms] - start, _PANEL)
        scaled_level, damping = level[firms] / math.sqrt(2), u[firms] ** 2 / -8
        panel = np.zeros(len(firms))
        for node, weight in zip(*unit_gauss(_POINTS), strict=True):
            sinh = np.sinh(start + width * node)
            square = sinh * sinh
            sech = 1 / np.sqrt(1 + square)
            scaled_y = scaled_level * sinh * sech
            excess = 1 / math.sqrt(math.pi) - scaled_y * fast_erfcx(scaled_y)
            panel += weight * np.exp(damping * square) * excess * sech
        total[firms] += math.sqrt(2) * width * panel
        start += _PANEL
        firms = firms[angle[firms] > start]
    return total
