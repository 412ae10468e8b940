"""Searching along the positive line, for functions that rise at first and then may fall."""

import math
from collections.abc import Callable

import scipy

_MOST_STEPS = 120


def refine_peak(function: Callable[[float], float], low: float, high: float) -> tuple[float, float]:
    """The place and the height of the maximum between two positive points."""
    found = scipy.optimize.minimize_scalar(
        lambda u: -function(low * math.exp(u)),
        bounds=(0, math.log(high / low)),
        options={"xatol": 1e-9},
    )
    return low * math.exp(found.x), -float(found.fun)


def first_crossing(
    function: Callable[[float], float],
    target: float,
    start: float,
    derivative: Callable[[float], float | None] = lambda x: None,
) -> float | None:
    """The smallest ``x`` with ``function(x) = target``, given none below a ``start`` that is short.

    It advances by secants, from the origin at first. On a concave stretch a secant cannot pass
    the crossing; elsewhere a step is at most a doubling, and each peak passed is examined.
    Where ``derivative`` gives one, the tangent serves in place of the secant.
    """

    def solve(low: float, high: float) -> float:
        return float(
            scipy.optimize.brentq(lambda x: function(x) - target, low, high, xtol=1e-13 * low)
        )

    x, value = start, function(start)
    for _ in range(_MOST_STEPS):
        if value <= target * (1 + 1e-14):
            break
        lower = x * min(target / value, 0.999) * 0.999
        if function(lower) <= target:
            return solve(lower, x)
        x, value = lower, function(lower)
    earlier, last, last_value, rising = x, 0.0, 0.0, True
    for step in range(_MOST_STEPS):
        if abs(value - target) <= 1e-13 * target:
            return x
        if value > target:
            return solve(last, x)
        slope = (value - last_value) / (x - last)
        tangent = derivative(x)
        if tangent is not None and tangent > 0 and slope > 0:
            # The two slopes show the curvature, and so what a step along the tangent leaves.
            ahead, bend = (target - value) / tangent, (slope - tangent) / ((x - last) * tangent)
            if last and ahead < 1e-5 * x and abs(bend) * ahead**2 < 1e-11 * x:
                return x + ahead * (1 + bend * ahead)
            slope = tangent
        if slope <= 0 and rising and last:
            place, height = refine_peak(function, earlier, x)
            if height >= target:
                return solve(earlier, place)
        if step > 8 and x >= 2 * last and abs(value - last_value) <= 1e-12 * abs(value):
            break
        longest = x * (1 if step < 40 else 7)
        ahead = min((target - value) / slope, longest) if slope > 0 else longest
        earlier, last, last_value, rising = last or x, x, value, slope > 0
        x += max(ahead, 1e-13 * x)
        value = function(x)
    return None


def highest_value(function: Callable[[float], float], start: float) -> tuple[float, float]:
    """The place and the height of the maximum, from a scan by factors of root two.

    The scan goes down until the function is plainly fading to zero, and up until it is flat.
    A function that rises for ever gives the last point scanned.
    """
    points = {0: function(start)}

    def at(k: int) -> float:
        return float(start * 2 ** (k / 2))

    for k in range(-1, -_MOST_STEPS, -1):
        points[k] = function(at(k))
        if 0 < points[k] < min(0.75 * points[k + 1], 0.2 * max(points.values())):
            break
    for k in range(1, _MOST_STEPS):
        points[k] = function(at(k))
        size = max(map(abs, points.values()))
        if k > 3 and abs(points[k] - points[k - 2]) <= 1e-9 * size:
            break
    best = max(points, key=lambda k: points[k])
    return max(
        (at(best), points[best]),
        refine_peak(function, at(best - 1), at(best + 1)),
        key=lambda p: p[1],
    )
