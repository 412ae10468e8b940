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

from qlcredit.core.errors import InvalidInputError
from qlcredit.core.validators import FINITE, POSITIVE, reject, whole
from qlcredit.discretizations.jdcev_schemes import Q2Characteristics
from qlcredit.engines.jdcev.galerkin_frame import StockFrame
from qlcredit.engines.jdcev.galerkin_plan import ACCURACY, Period, plan_periods
from qlcredit.engines.jdcev.galerkin_reading import read_today
from qlcredit.engines.jdcev.galerkin_sweep import Resolution, Sweep
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.processes.jdcev import JDCEVDynamics

_LEAST_LEVEL = 2  # it takes three grids to judge an error
_LAST_LEVEL = 7  # by then the error is that of the mesh's ends
_GROWTH = 1.6  # of both meshes from level to level, whose order is higher than the steps'
_STEP_OVERHEAD = 1200  # what a step costs besides its nodes, in nodes
_WORK_LIMIT = 5e6  # nodes times steps of the finest adaptive grid: a few seconds
_SPARE_WORK = 1e6  # a fourth grid this cheap is solved, as the coarsest is a poor witness
_MOST_WORK = 2e9  # of any grid: about half an hour
_MARGIN = 1.25  # on the error, for what three grids cannot show
_TRUNCATION = 4 * ACCURACY  # no grid shows what is lost beyond its four ends
_SMALL_BUMP = 0.5  # of the spot, in widths of today's mesh: it is still at its finest there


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
        level: Pins the grid: the ``level`` of an earlier solution. Below 2 it counts as 2.
        scheme: A grid to use as it is. Its error is measured against the adaptive solution.
        blueprint: The model that shapes the grid. With ``level``, it makes bumps smooth.

    A one-year call struck at the money, on a stock that cannot default:

    >>> from qlcredit import JDCEVProcess
    >>> process = JDCEVProcess(100, 0.2, 0, 0, elasticity=0, rate=0.05)
    >>> model = JDCEVDynamics.of(process, 1.0, with_stock=True)
    >>> call = Event("holder", start=1.0, end=1.0, cash=-100.0, shares=1.0)
    >>> solution = galerkin_with_events(model, CreditLeg(), [call], 1e-5, scale=100)
    >>> round(solution.value, 2), round(solution.delta, 3)
    (10.45, 0.637)
    """
    allowed = POSITIVE.number("tolerance", tolerance) * POSITIVE.number("scale", scale)
    spread = FINITE.number("spread", spread)
    if level is not None:
        level = max(whole(0, _LAST_LEVEL)("level", level), _LEAST_LEVEL)
    latest = max([0.0, *leg.times, *leg.edges, *(event.end for event in events)])
    if latest > model.horizon:
        reject("the last date", latest, f"at or before the model's horizon, {model.horizon:g}")
    with np.errstate(all="ignore"):  # far from today's state, a discount or a price may overflow
        problem = _Problem(model, blueprint or model, leg, events, scale, spread)
        if scheme is None:
            return problem.refined(allowed, level)
        value, delta, gamma = problem.solve([_as_given(p, scheme) for p in problem.periods])
        best = problem.refined(allowed, level)
    error = _MARGIN * abs(value - best.value) + best.error
    return GalerkinSolution(value, error, best.level, delta, gamma)


class _Problem:
    """A contract and its periods, to be solved on any grid."""

    def __init__(
        self,
        model: JDCEVDynamics,
        blueprint: JDCEVDynamics,
        leg: CreditLeg,
        events: Sequence[Event],
        scale: float,
        spread: float,
    ) -> None:
        self.spot, self.scale = model.spot, scale
        plan = StockFrame(blueprint, 0.0)
        # A bumped spot is read from the blueprint's own mesh. If the mesh moved with the spot, the
        # exercise boundaries would slide across its nodes, and add their noise to the bump.
        frame = StockFrame(_from_spot(model, blueprint.spot), spread)
        self.periods = plan_periods(frame, plan, leg, events)
        today = self.periods[0].stock
        if today and abs(math.log(model.spot / blueprint.spot)) > _SMALL_BUMP * today.width:
            frame = StockFrame(model, spread)
            self.periods = plan_periods(frame, plan, leg, events)
        self.sweep = Sweep(frame, leg, events, scale)

    def solve(self, grids: Sequence[Resolution]) -> tuple[float, float, float]:
        """The value, delta and gamma on one grid for each period."""
        work = _work(grids)
        if work > _MOST_WORK:
            raise InvalidInputError(
                f"a grid of {work:.1e} nodes times steps is too much: the limit is {_MOST_WORK:.0e}"
            )
        layer = self.sweep.solve(self.periods, grids)
        return read_today(self.sweep, layer, self.periods[0].rights, self.spot)

    def grids(self, level: int) -> list[Resolution]:
        return [_at_level(period, level) for period in self.periods]

    def refined(self, allowed: float, pinned: int | None) -> GalerkinSolution:
        values: list[float] = []
        level = 0 if pinned is None else pinned - _LEAST_LEVEL
        while True:
            value, delta, gamma = self.solve(self.grids(level))
            values.append(value)
            if len(values) > _LEAST_LEVEL:
                error = _error(values) + _TRUNCATION * max(self.scale, abs(value))
                next_work = _work(self.grids(level + 1))
                is_sure = level > _LEAST_LEVEL or next_work > _SPARE_WORK
                is_last = pinned is not None or level == _LAST_LEVEL or next_work > _WORK_LIMIT
                if is_last or (is_sure and error <= allowed):
                    return GalerkinSolution(value, float(error), level, delta, gamma)
            level += 1


def _from_spot(model: JDCEVDynamics, spot: float) -> JDCEVDynamics:
    """The same model, with the stock starting at another price."""
    volatility = model.volatility.scaled((model.spot / spot) ** model.power)
    return attrs.evolve(model, spot=spot, volatility=volatility)


def _error(values: Sequence[float]) -> float:
    """A bound on the error of the last of three or more values.

    Exercise boundaries fall anywhere between nodes, so changes do not fall evenly enough to
    extrapolate. At order two the last change is three times the error. One that is small by luck
    is caught by a quarter of the change before it, and two by a 64th of the one before those. One
    that fell too little counts up to twice.
    """
    *earlier, before, change = np.abs(np.diff(values[-4:])).tolist()
    slowness = min(max(3 * change / before, 1), 2) if before else 2
    return float(_MARGIN * max(slowness * change, before / 4, sum(earlier) / 64))


def _at_level(period: Period, level: int) -> Resolution:
    """The steps double at each level. So do the elements of a lone factor, which cost little."""
    stock = period.stock.elements if period.stock else 0
    rate = period.rate.elements if period.rate else 0
    if stock and rate:
        stock, rate = (2 * round(count / 2 * _GROWTH**level) for count in (stock, rate))
    else:
        # With no other factor to average over, an exercise boundary makes the mesh's error erratic.
        # Twice the elements keep it below that of the steps, which it could otherwise mask.
        stock, rate = (2 * count * 2**level for count in (stock, rate))
    return Resolution(stock, rate, period.steps * 2**level)


def _as_given(period: Period, scheme: Q2Characteristics) -> Resolution:
    stock = scheme.elements if period.stock else 0
    rate = (scheme.rate_elements or scheme.elements) if period.rate else 0
    steps = math.ceil((period.end - period.start) * scheme.steps_per_year - 1e-9)
    return Resolution(stock, rate, max(steps, 1))


def _work(grids: Sequence[Resolution]) -> int:
    return sum(grid.steps * (grid.nodes + _STEP_OVERHEAD) for grid in grids)
