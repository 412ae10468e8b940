"""Contracts with calls, puts and conversion under JDCEV, by quadratic elements on characteristics.

The mesh moves with the deterministic part of the stock's drift, and always has a vertex where a
call forces conversion and at each trigger. Windows make each implicit stage a problem with two
obstacles, which an active set solves. Dated events are projected onto the elements. The order is
two in time, and in space four, or between two and three at an exercise boundary.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from qlcredit.core.errors import ConvergenceError, InvalidInputError
from qlcredit.core.types import Array
from qlcredit.core.validators import FINITE, POSITIVE, refuse, whole
from qlcredit.discretizations.jdcev_schemes import Q2Characteristics
from qlcredit.engines.jdcev.galerkin_frame import ROUNDING, StockFrame
from qlcredit.engines.jdcev.galerkin_plan import ACCURACY, Period, plan_periods
from qlcredit.engines.jdcev.galerkin_sweep import Layer, Resolution, Sweep
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.processes.jdcev import JDCEVDynamics

_LEAST_LEVEL = 2  # it takes three grids to judge an error
_LAST_LEVEL = 8
_RATE_ELEMENTS = 6, 12  # at the coarsest level: beside the stock, and alone
_GROWTH = 1.6, 2.0  # of the elements from level to level, likewise; the steps always double
_STEP_OVERHEAD = 1200  # what a step costs besides its nodes, in nodes
_WORK_LIMIT = 6e6  # nodes times steps of the finest adaptive grid: a few seconds
_SPARE_WORK = 1e6  # a fourth grid this cheap is solved, as the coarsest is a poor witness
_MOST_WORK = 2e9  # of any grid: about half an hour
_MARGIN = 1.25  # on the error, for what three grids cannot show
_TRUNCATION = 4 * ACCURACY  # no grid shows what is lost beyond its four ends
_STENCIL = 5  # vertices from which delta and gamma are read


@attrs.frozen
class GalerkinSolution:
    """Today's value, a bound on its error, the level of the grid, and derivatives by the spot."""

    value: float
    error: float
    level: int
    delta: float
    gamma: float


def galerkin_with_events(
    model: JDCEVDynamics,
    leg: CreditLeg,
    events: Sequence[Event],
    tolerance: float,
    scale: float,
    spread: float = 0.0,
    level: int | None = None,
    scheme: Q2Characteristics | None = None,
    blueprint: JDCEVDynamics | None = None,
) -> GalerkinSolution:
    """Value a leg that the events may end early.

    Args:
        model: Built ``with_stock`` if an event has shares or a trigger.
        tolerance: Grids double until the error is below this times ``scale``, or until a few
            seconds are spent.
        scale: An amount of money, such as the face.
        spread: Added to the discount rate, but not to the stock's drift.
        level: Pins the grid: the ``level`` of an earlier solution.
        scheme: A grid to use as it is. Its error is measured against the adaptive solution.
        blueprint: The model that shapes the grid. With ``level``, it makes bumps smooth.
    """
    allowed = POSITIVE.number("tolerance", tolerance) * POSITIVE.number("scale", scale)
    spread = FINITE.number("spread", spread)
    if level is not None:
        level = max(whole(0, _LAST_LEVEL)("level", level), _LEAST_LEVEL)
    latest = max([0.0, *leg.times, *leg.edges, *(event.end for event in events)])
    if latest > model.horizon:
        refuse("the last date", latest, f"at or before the model's horizon, {model.horizon:g}")
    with np.errstate(all="ignore"):
        frame = StockFrame(model, spread)
        periods = plan_periods(frame, StockFrame(blueprint or model, 0.0), leg, events)
        sweep = Sweep(frame, leg, events, scale)
        if scheme is None:
            return _refined(sweep, periods, allowed, level)
        value, delta, gamma = _solved(sweep, periods, [_as_given(p, scheme) for p in periods])
        best = _refined(sweep, periods, allowed, level)
    error = 1.25 * abs(value - best.value) + best.error
    return GalerkinSolution(value, error, best.level, delta, gamma)


def _refined(
    sweep: Sweep, periods: Sequence[Period], allowed: float, pinned: int | None
) -> GalerkinSolution:
    values: list[float] = []
    level = 0 if pinned is None else pinned - _LEAST_LEVEL
    while True:
        value, delta, gamma = _solved(sweep, periods, _grids(periods, level))
        values.append(value)
        if len(values) > _LEAST_LEVEL:
            error = _error(*values[-3:]) + _TRUNCATION * max(sweep.scale, abs(value))
            next_work = _work(periods, _grids(periods, level + 1))
            is_sure = level > _LEAST_LEVEL or next_work > _SPARE_WORK
            is_last = pinned is not None or level == _LAST_LEVEL or next_work > _WORK_LIMIT
            if is_last or (is_sure and error <= allowed):
                return GalerkinSolution(value, error, level, delta, gamma)
        level += 1


def _error(coarse: float, middle: float, fine: float) -> float:
    """A bound on the error of the last of three values.

    Exercise boundaries fall anywhere between nodes, so changes do not fall evenly enough to
    extrapolate. At order two the last change is three times the error. One that is small by luck
    is caught by a quarter of the change before it, and one that fell too little counts up to twice.
    """
    before, change = abs(middle - coarse), abs(fine - middle)
    if change <= before / 4:
        return _MARGIN * before / 4
    return _MARGIN * change * (2.0 if 3 * change >= 2 * before else max(3 * change / before, 1))


def _grids(periods: Sequence[Period], level: int) -> list[Resolution]:
    alone = periods[0].stock is None or periods[0].rate is None

    def grown(elements: int) -> int:
        return 2 * round(elements / 2 * _GROWTH[alone] ** level)

    rate_elements = grown(_RATE_ELEMENTS[alone])
    return [
        Resolution(grown(p.stock.elements) if p.stock else 0, rate_elements, p.steps << level)
        for p in periods
    ]


def _as_given(period: Period, scheme: Q2Characteristics) -> Resolution:
    steps = math.ceil((period.end - period.start) * scheme.steps_per_year - 1e-9)
    return Resolution(scheme.elements, scheme.rate_elements or scheme.elements, max(steps, 1))


def _work(periods: Sequence[Period], grids: Sequence[Resolution]) -> float:
    work = 0.0
    for period, grid in zip(periods, grids, strict=True):
        along_stock = 2 * grid.stock_elements + 1 if period.stock else 1
        along_rate = 2 * grid.rate_elements + 1 if period.rate else 1
        work += grid.steps * (along_stock * along_rate + _STEP_OVERHEAD)
    return work


def _solved(
    sweep: Sweep, periods: Sequence[Period], grids: Sequence[Resolution]
) -> tuple[float, float, float]:
    """The value, delta and gamma on one grid, with today's events and payment."""
    work = _work(periods, grids)
    if work > _MOST_WORK:
        raise InvalidInputError(
            f"a grid of {work:.1e} nodes times steps is too much: the limit is {_MOST_WORK:.0e}"
        )
    layer, spot = sweep.solve(periods, grids), sweep.frame.model.spot
    barriers = periods[0].rights.barriers(sweep.frame.moments(np.zeros(1))[0])
    value, slope, curvature = _read(layer, barriers)
    delta, gamma = slope / spot, curvature / spot / spot
    if not math.isfinite(value):
        raise ConvergenceError("the value overflows: the rates or the volatility are too extreme")
    # The issuer chooses first, since the holder has the last word.
    for event in sorted(sweep.open_on(0.0).events, key=lambda event: event.party == "holder"):
        proceeds = float(event.proceeds(0.0, spot))
        gain = proceeds - value if event.party == "holder" else value - proceeds
        if spot >= (event.trigger or 0.0) and gain >= -ROUNDING * abs(value):
            value, delta, gamma = proceeds, event.shares, 0.0
    return value + sweep.payment(0.0), delta, gamma


def _read(layer: Layer, barriers: list[float]) -> tuple[float, float, float]:
    """The value at today's state, and its derivatives by ``s``.

    Those come from a polynomial through the nearest vertices, which are more accurate than the
    elements between them. It crosses no barrier.
    """
    line, values = layer.stock.line, layer.values[layer.rate.origin]
    if line is None:
        return float(values[0]), 0.0, 0.0
    value = float(line.interpolate(values, np.ones(1))[0])
    low = max([0.0, *(s for s in barriers if s <= 1)])
    high = min([math.inf, *(s for s in barriers if s > 1)])
    inside = line.vertices[(line.vertices >= low) & (line.vertices <= high)]
    spacing = float(np.median(line.widths[np.argsort(np.abs(line.nodes[1::2] - 1))[:_STENCIL]]))
    stencil = _spaced(inside, spacing / 2)
    if len(stencil) < 3:
        slope = line.basis(np.ones(1), slope=True)[0] @ values
        return value, float(slope), 0.0
    powers = np.vander((stencil - 1) / spacing, increasing=True)
    series = np.linalg.solve(powers, line.interpolate(values, stencil) - value)
    return value, float(series[1] / spacing), float(2 * series[2] / spacing**2)


def _spaced(vertices: Array, gap: float) -> Array:
    """The vertices nearest to ``s = 1``, less any within ``gap`` of a nearer one."""
    chosen: list[float] = []
    for s in vertices[np.argsort(np.abs(vertices - 1))].tolist():
        if len(chosen) < _STENCIL and all(abs(s - other) > gap for other in chosen):
            chosen.append(s)
    return np.array(chosen)
