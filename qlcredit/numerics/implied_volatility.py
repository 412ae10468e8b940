"""The Black-Scholes volatility of many option prices at once.

Each price is reduced to that of the option out of the money, as a share of its upper bound. With
``z = |log(forward / strike)| / deviation - deviation / 2`` and ``M`` the Mills ratio::

    share     = density(z) * (M(z) - M(z + deviation))
    1 - share = density(z) * (M(-z) + M(z + deviation))

Newton's method solves the log of whichever is smaller for the log of the deviation, within a
bracket known in closed form. Neither log underflows, so a price of 1e-300 is as good as any.
"""

import math

import numpy as np
from scipy.special import erfinv, ndtri

from qlcredit.core.types import EPSILON, Array, Numbers, plain
from qlcredit.core.validators import FINITE, POSITIVE, at_index, common_shape, reject
from qlcredit.numerics.roots import rising_root
from qlcredit.numerics.special import mills_ratio

_ROUNDING = 4 * EPSILON  # of the forward and the strike: a price so near its floor is on it
_SMALL_DEVIATION = 2e-3  # below, a series beats the difference of Mills ratios; both err by 1e-13
_LAST_STEP = 1e-9  # Newton's next would be its square
_BRACKET_MARGIN = 1e-6  # the bounds meet at the money, and rounding must not cross them


def implied_volatility(
    price: Numbers,
    forward: Numbers,
    strike: Numbers,
    years: Numbers,
    discount: Numbers,
    is_call: bool | Array,
) -> Numbers:
    """The volatility at which Black's formula gives each price. The arguments broadcast.

    A price at its discounted intrinsic value gives 0. One below that is refused, as is one at or
    above the discounted forward (a call) or strike (a put). Deep in the money, rounding leaves
    little of the time value: pass the option that is out of the money where there is a choice.

    >>> round(implied_volatility(7.965567455405804, 100, 100, 1, 1, True), 12)
    0.2
    """
    price, forward = FINITE.numbers("price", price), POSITIVE.numbers("forward", forward)
    strike, years = POSITIVE.numbers("strike", strike), POSITIVE.numbers("years", years)
    discount, calls = POSITIVE.numbers("discount", discount), np.asarray(is_call)
    if calls.dtype != bool:
        reject("is_call", is_call, "True or False, or an array of those")
    shape = common_shape(
        price=price, forward=forward, strike=strike, years=years, discount=discount, is_call=calls
    )
    price = np.broadcast_to(price, shape)
    intrinsic = np.maximum(np.where(calls, forward - strike, strike - forward), 0)
    time_value, most = price / discount - intrinsic, np.minimum(forward, strike)
    rounding = _ROUNDING * np.maximum(forward, strike) * (intrinsic > 0)
    _reject_any(price, time_value < -rounding, "at least the discounted intrinsic value")
    _reject_any(price, time_value >= most, "below the discounted forward (call) or strike (put)")
    share = time_value / most
    has_time_value = (time_value > rounding) & (share >= np.finfo(float).tiny)
    distance = np.broadcast_to(np.log1p(np.abs(forward - strike) / most), shape)
    deviation = np.zeros(shape)
    deviation[has_time_value] = _deviation(share[has_time_value], distance[has_time_value])
    return plain(deviation / np.sqrt(years))


def _reject_any(price: Array, bad: Array, allowed: str) -> None:
    if bad.any():
        index, where = at_index(bad)
        reject("price", price[index], allowed, where)


def _deviation(share: Array, distance: Array) -> Array:
    """The deviation of the log price, given ``distance = |log(forward / strike)|``."""
    is_small = share < 0.5
    side = np.where(is_small, 1.0, -1.0)
    target = np.log(np.where(is_small, share, 1 - share) * math.sqrt(2 * math.pi))

    def gap_and_slope(log_deviation: Array) -> tuple[Array, Array]:
        deviation = np.exp(log_deviation)
        middle = distance / deviation
        z = middle - deviation / 2
        ratios = mills_ratio(side * z) - side * mills_ratio(z + deviation)
        narrow = deviation < _SMALL_DEVIATION
        if narrow.any():
            ratios[narrow] = _mills_difference(middle[narrow], deviation[narrow])
        return side * (np.log(ratios) - z * z / 2 - target), deviation / ratios

    # The share is at most N(-z), at most what it would be at the money, and at least 1 - 2 N(z).
    half_at_the_money = math.sqrt(2) * erfinv(share)
    low = np.log(np.maximum(_deviation_at(-ndtri(share), distance), 2 * half_at_the_money))
    high = np.log(_deviation_at(-half_at_the_money, distance))
    bracket = low - _BRACKET_MARGIN, high + _BRACKET_MARGIN
    return np.exp(rising_root(gap_and_slope, low, *bracket, tolerance=_LAST_STEP))


def _deviation_at(z: Array, distance: Array) -> Array:
    """The root of ``z = distance / deviation - deviation / 2``, free of cancellation."""
    total = np.hypot(z, np.sqrt(2 * distance)) + np.abs(z)
    return np.asarray(np.divide(2 * distance, total, out=total, where=z > 0))


def _mills_difference(middle: Array, width: Array) -> Array:
    """``M(middle - width / 2) - M(middle + width / 2)``, from the derivatives of ``M``."""
    ratio = mills_ratio(middle)
    first = middle * ratio - 1
    second = ratio + middle * first
    third = 2 * first + middle * second
    return np.asarray(-width * (first + third * width**2 / 24))
