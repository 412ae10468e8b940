"""Searching along the positive line, for functions that rise at first and then may fall."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
import scipy

Function = Callable[[float], float]
_MOST_STEPS = 120
_SCAN_RATIO = 2**0.5
_FINEST_RATIO = 1.02  # a peak narrower than this is still found if the scan rises towards it
_SLOWED = 0.98  # of the slopes on either side: beyond what rounding does to a straight line
_FINER_POINTS = 25  # eight to each of the three steps around a slowing


def refine_peak(function: Function, low: float, high: float) -> tuple[float, float]:
    """The place and the height of the maximum between two positive points."""
    found = scipy.optimize.minimize_scalar(
        lambda u: -function(low * math.exp(u)),
        bounds=(0, math.log(high / low)),
        options={"xatol": 1e-9},
    )
    return low * math.exp(found.x), -float(found.fun)


def crossing_between(function: Function, target: float, low: float, high: float) -> float:
    return float(scipy.optimize.brentq(lambda x: function(x) - target, low, high, xtol=1e-13 * low))


def first_crossing(
    function: Function,
    target: float,
    start: float,
    derivative: Callable[[float], float | None] = lambda x: None,
) -> float | None:
    """The smallest ``x`` with ``function(x) = target``, for a function that is concave as it rises.

    It advances by secants, from the origin at first, which cannot pass the crossing. Where
    ``derivative`` gives one, the tangent serves in place of the secant. It gives up, with
    ``None``, where the function stops rising: ``scanned_crossing`` goes on from there.
    """
    x, value = start, function(start)
    for _ in range(_MOST_STEPS):
        if value <= target * (1 + 1e-14):
            break
        lower = x * min(target / value, 0.999) * 0.999
        if function(lower) <= target:
            return crossing_between(function, target, lower, x)
        x, value = lower, function(lower)
    last, last_value = 0.0, 0.0
    for _ in range(_MOST_STEPS):
        if abs(value - target) <= 1e-13 * target:
            return x
        if value > target:
            return crossing_between(function, target, last, x)
        slope = (value - last_value) / (x - last)
        if slope * x <= 1e-12 * abs(value):
            break
        tangent = derivative(x)
        if tangent is not None and tangent > 0:
            # The two slopes show the curvature, and so what a step along the tangent leaves.
            ahead, bend = (target - value) / tangent, (slope - tangent) / ((x - last) * tangent)
            if last and ahead < 1e-5 * x and abs(bend) * ahead**2 < 1e-11 * x:
                return x + ahead * (1 + bend * ahead)
            slope = tangent
        last, last_value = x, value
        x += max(min((target - value) / slope, x), 1e-13 * x)
        value = function(x)
    return None


def scanned_crossing(
    function: Function, target: float, points: Iterable[float]
) -> tuple[float | None, float]:
    """The first crossing along rising points, the first being short; and the most that was seen.

    Each peak that the points show is examined, and so is each gap that could hide one.
    """
    values: dict[float, float] = {}
    for x in points:
        values[x] = function(x)
        if values[x] >= target:
            break
    _fill_gaps(function, values, lambda: target)
    highest = max(values.values())
    for before, x, after in _neighbours(values):
        if values[x] >= target:
            return crossing_between(function, target, before, x), values[x]
        if _is_peak(values, before, x, after):
            place, height = refine_peak(function, before, after)
            if height >= target:
                return crossing_between(function, target, before, place), height
            highest = max(highest, height)
    return None, highest


def highest_value(function: Function, start: float) -> tuple[float, float]:
    """The place and the height of the maximum, from a scan by factors of root two.

    The scan goes down until the function is plainly fading to zero, and up until it is flat.
    A function that rises for ever gives the last point scanned.
    """
    values = {start: function(start)}
    for above, x in itertools.pairwise(geometric(start, 1 / _SCAN_RATIO, _MOST_STEPS)):
        values[x] = function(x)
        if 0 < values[x] < min(0.75 * values[above], 0.2 * max(values.values())):
            break
    rising = [values[start]]
    for x in geometric(start, _SCAN_RATIO, _MOST_STEPS)[1:]:
        values[x] = function(x)
        rising.append(values[x])
        if len(rising) > 4 and abs(rising[-1] - rising[-3]) <= 1e-9 * max(map(abs, rising)):
            break
    _fill_gaps(function, values, lambda: max(values.values()))
    best = max(values, key=values.__getitem__)
    peaks = [(best, values[best])]
    for before, x, after in _neighbours(values):
        if _is_peak(values, before, x, after) and values[x] * after / x >= values[best]:
            peaks.append(refine_peak(function, before, after))
    return max(peaks, key=lambda peak: peak[1])


def first_peak(
    function: Function, points: Iterable[float], looks_closer: bool = True
) -> tuple[float, float] | None:
    """The place and the height of the first local maximum along rising points, if there is one.

    A peak and its dip can lie within one step. The rise then slows and picks up again, and that
    stretch is scanned more finely.
    """
    seen: list[tuple[float, float]] = []
    slopes: list[float] = []
    for x in points:
        seen.append((x, function(x)))
        if len(seen) > 2 and seen[-3][1] < seen[-2][1] >= seen[-1][1]:
            return max(seen[-2], refine_peak(function, seen[-3][0], x), key=lambda peak: peak[1])
        if len(seen) > 1:
            slopes.append((seen[-1][1] - seen[-2][1]) / (x - seen[-2][0]))
        if looks_closer and len(slopes) > 2 and 0 < slopes[-2] < _SLOWED * min(slopes[-3::2]):
            finer = np.linspace(seen[-4][0], x, _FINER_POINTS).tolist()
            if (peak := first_peak(function, finer, looks_closer=False)) is not None:
                return peak
    return None


def geometric(start: float, ratio: float, count: int) -> list[float]:
    return [start * ratio**step for step in range(count)]


def _neighbours(values: dict[float, float]) -> Iterable[tuple[float, float, float]]:
    places = sorted(values)
    return zip(places, places[1:], [*places[2:], places[-1]], strict=False)


def _is_peak(values: dict[float, float], before: float, x: float, after: float) -> bool:
    """Rounding on a plateau is no peak."""
    return after > x and values[before] + 1e-9 * abs(values[x]) < values[x] >= values[after]


def _fill_gaps(function: Function, values: dict[float, float], level: Callable[[], float]) -> None:
    """Halve the gaps in which a narrow peak could reach ``level``.

    The function is concave as it rises, so the secant before a gap bounds it within the gap.
    """
    places = sorted(values)
    for before, low, high in zip([0.0, *places], places, places[1:], strict=False):
        pending = [(before, low, high)]
        while pending:
            before, low, high = pending.pop()
            slope = (values[low] - values.get(before, 0.0)) / (low - before)
            could_reach = values[low] + slope * (high - low) > level() + 1e-9 * abs(level())
            if could_reach and high > _FINEST_RATIO * low:
                middle = math.sqrt(low * high)
                values[middle] = function(middle)
                pending += [(low, middle, high), (before, low, middle)]
