"""The periods of a contract's life, each with its own mesh and its own time steps.

A period's mesh covers what the factors can reach by its end, and is graded on the scale of their
spread by then. An event hours away thus gets as many elements as one years away.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import attrs
import numpy as np
from scipy.optimize import brentq

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_frame import Rights, StockFrame
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.numerics.quadrature import edges_between
from qlcredit.numerics.special import decayed_time

ACCURACY = 1e-8
"""The probability that is left outside a mesh."""

_REACH = math.sqrt(-2 * math.log(ACCURACY))  # the same, in standard deviations
_LEAST_WIDTH = 1e-3  # of a still stock's mesh, in logs: enough to read a delta from
_LOWEST = -200.0  # the log of a price whose square is still a float
_LEAST_POWER = 1e-6  # stands for zero in the formulas for the range
_SPACING = 0.5  # of the coarsest mesh at its centre, in widths
_LONGEST = 4.0  # far out, the spacing in logs tends to this many times _SPACING
_RATE_ELEMENTS = 6  # of the coarsest mesh, where discounting hardly varies across it
_TABLE = 2001  # points from which the grading is inverted
_THIN_LAYER = 0.25  # in widths: the coarser meshes would not resolve it
_THINNEST_LAYER = 1e-3  # in widths: a window of a minute, in a life of two years
_ZOOM = 4.0  # in a window, a period ends at most about this many times later than it starts
_ZOOMS = 3  # and that holds down to the horizon over this power of _ZOOM
_MOST_PACE = 3.0  # coarsest steps a year, however fast the model
_BRIEF = 0.3  # years: a longer period needs a second step to follow an exercise boundary at all
_OUTGROWN = 1.25  # a model with this many times a blueprint's variance would leave its mesh
_MOST_CHASE = 4  # coarsest steps added to a period for a barrier that sweeps through the mesh


@attrs.frozen
class StockGrading:
    """A range of ``log s``, finest within ``width`` of zero.

    Attributes:
        absorbed: The stock can reach ``low``, and one more element goes on to a price of zero.
        layer: How far the stock moves within the period, which is how far a trigger is felt.
    """

    low: float
    high: float
    width: float
    absorbed: bool
    layer: float

    @property
    def elements(self) -> int:
        """Of the coarsest mesh."""
        low, high = self._stretch(np.array([self.low, self.high]))
        return 2 * math.ceil(float(high - low) / (2 * _SPACING))

    def vertices(self, elements: int) -> Array:
        """Even in the stretched coordinate on each side of a vertex at ``s = 1``."""
        ends = np.array([self.low, self.high])
        first, last = np.arcsinh(ends / self.width)
        logs = self.width * np.sinh(np.linspace(first, last, _TABLE))
        low, high = self._stretch(ends)
        # Whole elements of the coarsest mesh, so that finer meshes are nested in it.
        share = round(self.elements * low / (low - high)) / self.elements
        below = min(max(round(share * elements), 1), elements - 1)
        even = np.interp(np.arange(elements + 1), [0, below, elements], [low, 0, high])
        vertices = np.exp(np.interp(even, self._stretch(logs), logs))
        vertices[below] = 1.0
        return np.append(0.0, vertices) if self.absorbed else np.asarray(vertices)

    def around_trigger(self, elements: int) -> Array:
        """Further vertices, as multiples of a trigger, if its layer is too thin for the mesh."""
        if self.layer > _THIN_LAYER * self.width:
            return np.empty(0)
        layer = max(self.layer, _THINNEST_LAYER * self.width)
        spacing = _SPACING * self.elements / elements
        offsets = layer * np.sinh(np.arange(spacing, math.acosh(self.width / layer), spacing))
        return np.asarray(np.exp(np.concatenate([-offsets, offsets])))

    def _stretch(self, logs: Array) -> Array:
        return np.asarray(np.arcsinh(logs / self.width) + logs / _LONGEST)


@attrs.frozen
class RateGrading:
    """A range of the rate factor, finest within ``width`` of zero, and its coarsest count."""

    low: float
    high: float
    width: float
    elements: int

    def vertices(self, elements: int) -> Array:
        below = elements // 2
        low, high = math.asinh(self.low / self.width), math.asinh(self.high / self.width)
        even = np.interp(np.arange(elements + 1), [0, below, elements], [low, 0, high])
        return np.asarray(self.width * np.sinh(even))


@attrs.frozen
class Period:
    """A time in which no payment falls and no right opens or closes.

    Attributes:
        steps: At the coarsest level.
        abrupt: An exercise boundary may start from ``end`` like a square root.
        stock, rate: None for a factor that was dropped.
    """

    start: float
    end: float
    rights: Rights
    steps: int
    abrupt: bool
    stock: StockGrading | None
    rate: RateGrading | None

    def times(self, steps: int) -> Array:
        """From ``end`` back to ``start``. After an abrupt end they are even in its square root."""
        elapsed = np.linspace(0, 1, steps + 1) ** (2 if self.abrupt else 1)
        times = self.end - (self.end - self.start) * elapsed
        times[-1] = self.start
        return np.asarray(times)


def plan_periods(
    frame: StockFrame, blueprint: StockFrame, leg: CreditLeg, events: Sequence[Event]
) -> list[Period]:
    """The periods in order of time. The blueprint decides their meshes and their steps."""
    model = frame.model
    if (_variances(frame) > _OUTGROWN * _variances(blueprint)).any():
        blueprint = frame
    moves_default = model.power > 0 and model.volatility.constant != 0
    with_stock = moves_default or any(e.shares or e.trigger for e in events)
    dates = {*leg.times.tolist(), *(e.start for e in events), *(e.end for e in events)}
    # Exercise in a window may turn on a jump of the rate. Elsewhere only its integral counts.
    turns = [t for t in model.mean_rate.breaks if any(e.start < t < e.end for e in events)]
    periods = []
    for first, last in pairwise(model.edges(list(dates), leg.edges, turns).tolist()):
        rights = Rights(e for e in events if e.start <= first and last <= e.end)
        cuts = _cuts(frame, rights, first, last) if rights else [first, last]
        for start, end in pairwise(cuts):
            stock = _stock_grading(blueprint, start, end) if with_stock else None
            rate = _rate_grading(blueprint, end) if model.rate_volatility else None
            abrupt = bool(rights) and end in dates
            steps = max(_steps(blueprint, start, end), 2 if abrupt and end - start > _BRIEF else 1)
            if stock is not None:
                steps += _chase(blueprint, rights, start, end, stock)
            periods.append(Period(start, end, rights, steps, abrupt, stock, rate))
    return periods


def _variances(frame: StockFrame) -> Array:
    model = frame.model
    return np.array([frame.variance.integral(model.horizon), model.factor_variance(model.horizon)])


def _cuts(frame: StockFrame, rights: Rights, start: float, end: float) -> list[float]:
    """Split a window ever more finely towards today, and where the frame meets a barrier.

    Early exercise can shape the value on scales far below the spread at the window's end. A stock
    with little volatility crosses a barrier at a time that a step must land on.
    """
    earliest = max(1.5 * start, frame.model.horizon / _ZOOM**_ZOOMS / 1.5)
    cuts = [end / _ZOOM**k for k in range(1, _ZOOMS + 1) if end / _ZOOM**k > earliest]

    def gaps(time: float) -> Array:
        moment = frame.moments(np.array([time]))[0]
        return np.array([s - 1 for s in rights.candidates(moment)])

    before, after = gaps(start), gaps(end)
    deviation = math.sqrt(max(frame.variance.integral(end), 0.0))
    for i in np.flatnonzero((before * after < 0) & (np.abs(after - before) > deviation)):
        cuts.append(brentq(lambda time, i=i: np.nan_to_num(gaps(time)[i]), start, end, xtol=1e-15))
    return list(edges_between(start, end, cuts).tolist())


def _steps(frame: StockFrame, start: float, end: float) -> int:
    """Three steps to cover the time from today, and two for each unit of change in the model."""
    model, length = frame.model, end - start
    variance = float(frame.variance.mean(start, end))
    paces = (
        variance * max(model.power**2, model.sensitivity, 1),
        abs(frame.decay(end) - frame.decay(start)) / length,
        model.speed / 2,
        _REACH * math.sqrt(model.factor_variance(end)),
    )
    pace = max(min(2 * max(paces), _MOST_PACE), 3 / end, 0.5)
    return max(math.ceil(length * pace - 1e-9), 1)


def _chase(frame: StockFrame, rights: Rights, start: float, end: float, stock: StockGrading) -> int:
    """The further steps that a barrier needs: one for each width that it moves in the mesh."""
    places = np.array([rights.candidates(m) for m in frame.moments(np.array([start, end]))])
    places = np.log(np.clip(places, math.exp(stock.low), math.exp(stock.high)))
    travel = np.nan_to_num(np.abs(places[1] - places[0])).max(initial=0.0)
    return min(int(travel / stock.width), _MOST_CHASE)


def _stock_grading(frame: StockFrame, start: float, end: float) -> StockGrading:
    """Bounds from the Bessel process ``s ** power``, widened for the rate."""
    model = frame.model
    power, sensitivity = max(model.power, _LEAST_POWER), model.sensitivity
    rates = math.sqrt(model.integrated_factor_variance(end))
    clock = max(float(frame.variance.integral(end)), _LEAST_WIDTH**2)
    noise = _REACH * power * math.sqrt(clock) * math.exp(min(power * rates, 50))
    push = (2 * sensitivity - 1 + power) * power * clock
    high = math.log((1 + noise) ** 2 + max(push, 0)) / (2 * power)
    lowest = max(1 - noise, 0) ** 2 + min(push, 0)
    low = math.log(lowest) / (2 * power) if lowest > 0 else -math.inf
    shift = _REACH * rates + rates**2
    # The stock is a martingale, so it rises n-fold with a probability of at most 1 / n.
    high = min(high, -math.log(ACCURACY)) + shift
    # The time spent below s falls like this power of it. A lognormal stock's value just falls.
    exponent = 2 * (power + sensitivity) if model.power else 1.0
    floor = max(math.log(ACCURACY) / exponent - shift / 2, _LOWEST)
    absorbed = model.power > 0 and low - shift <= floor
    width = min(math.sqrt(clock + rates**2), 1.0, 1 / power, 3 / (1 + sensitivity))
    drift = float(frame.drift(end) - frame.drift(start))
    carried = model.factor_variance(end) * (end - start) ** 2
    layer = math.sqrt(max(clock - frame.variance.integral(start), 0.0) + drift**2 + carried)
    return StockGrading(max(low - shift, floor), high, width, absorbed, layer)


def _rate_grading(frame: StockFrame, time: float) -> RateGrading:
    model = frame.model
    volatility = model.rate_volatility
    variance = max(float(model.factor_variance(time)), 1e-16)
    # Discounting favours low rates: it shifts the factor's mean by this much.
    shift = (volatility * decayed_time(model.speed, time)) ** 2 / 2
    shift += variance * decayed_time(model.speed, model.horizon - time)
    deviation = math.sqrt(variance)
    # A long bond's log price moves this much with each deviation of the factor.
    steepness = math.sqrt(model.integrated_factor_variance(model.horizon))
    elements = round(_RATE_ELEMENTS * (1 + 2 * min(steepness, 1.0)))
    width = 1.5 * deviation + shift
    return RateGrading(
        float(-_REACH * deviation - shift), _REACH * deviation, float(width), elements
    )
