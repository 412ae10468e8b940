"""One backward solve of a contract with events, on one family of meshes.

The vertices ride the stock's characteristics. Each stage adds a vertex at every barrier, and takes
its data from the feet of its own nodes. Between periods the value, with the day's exercise and
payment, is projected onto the next mesh, which has vertices at its kinks and its jumps.
"""

import math
from collections.abc import Sequence

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_frame import ROUNDING, Rights, StockFrame
from qlcredit.engines.jdcev.galerkin_mesh import RateAxis, StockAxis, implicit_stage
from qlcredit.engines.jdcev.galerkin_plan import Period
from qlcredit.engines.jdcev.galerkin_transfer import (
    Layer,
    crossings,
    moved,
    projected,
    unheld,
    with_vertices,
)
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event

_GAMMA = 1 - math.sqrt(0.5)  # Alexander's two-stage Runge-Kutta rule: order two, and L-stable
_THINNEST = 1e-6  # element, in widths of the grading. A jump is drawn across two of them.


@attrs.frozen
class Resolution:
    """The grid of one period. A factor that was dropped has no elements."""

    stock_elements: int
    rate_elements: int
    steps: int

    @property
    def nodes(self) -> int:
        return (2 * self.stock_elements + 1) * (2 * self.rate_elements + 1)


class Sweep:
    """A contract and a model, to be solved on any grid."""

    def __init__(
        self, frame: StockFrame, leg: CreditLeg, events: Sequence[Event], scale: float
    ) -> None:
        self.frame, self.leg, self.events, self.scale = frame, leg, events, scale
        self._recoveries = frame.recoveries(leg)

    def solve(self, periods: Sequence[Period], grids: Sequence[Resolution]) -> Layer:
        """The layer just after today's payments and dated events."""
        layer, later = None, Rights(())
        for period, grid in zip(reversed(periods), reversed(grids), strict=True):
            layer = self._enter(layer, later, period, grid)
            layer, later = self._cross(layer, period, grid), period.rights
        assert layer is not None
        return layer

    def open_on(self, time: float) -> Rights:
        """The rights that can be used at this time, after its payment."""
        return Rights(e for e in self.events if e.start == time or e.start < time < e.end)

    def payment(self, time: float) -> float:
        return float(self.leg.amounts[self.leg.times == time].sum())

    def _enter(self, old: Layer | None, later: Rights, period: Period, grid: Resolution) -> Layer:
        """Go back through the day's events and payment, into the period and onto its mesh."""
        model = self.frame.model
        stock = StockAxis(
            model, period.stock.vertices(grid.stock_elements) if period.stock else None
        )
        rate = RateAxis(model, period.rate.vertices(grid.rate_elements) if period.rate else None)
        if old is None:
            old = unheld(stock, rate, np.zeros((len(rate.nodes), len(stock.nodes))))
        moment = self.frame.moments(np.array([period.end]))[0]
        is_dated = any(event.start == event.end == period.end for event in self.events)
        dated = self.open_on(period.end) if is_dated else Rights(())
        paid = self.payment(period.end) * moment.discount

        def before_payment(values: Array, s: Array) -> Array:
            return np.asarray(np.clip(values, *dated.bounds(moment, s)) + paid)

        def exercised(values: Array, s: Array) -> Array:
            return np.asarray(np.clip(before_payment(values, s), *period.rights.bounds(moment, s)))

        if period.stock and stock.line and old.stock.line:
            thinnest = _THINNEST * period.stock.width
            triggers = dated.triggers(moment) + period.rights.triggers(moment)
            layers = np.outer(triggers, period.stock.around_trigger(grid.stock_elements))
            vertices = with_vertices(stock.line.vertices, layers.ravel().tolist(), thinnest)
            kinks = [s * (1 - 2 * thinnest) for s in triggers]
            kinks += [
                s for rights in (later, dated, period.rights) for s in rights.barriers(moment)
            ]
            # With two factors these kinks are curves, which the vertices meet at the mean rate.
            line, central = old.stock.line, old.values[old.rate.origin]
            kinks += crossings(line, central, lambda values, s: values, dated, moment)
            kinks += crossings(line, central, before_payment, period.rights, moment)
            stock = StockAxis(model, with_vertices(vertices, kinks, thinnest))
        return unheld(stock, rate, projected(old, exercised, stock, rate))

    def _cross(self, layer: Layer, period: Period, grid: Resolution) -> Layer:
        """Step from the period's end back to its start."""
        frame, rights, base, rate = self.frame, period.rights, layer.stock, layer.rate
        edges = period.times(grid.steps)
        steps = edges[:-1] - edges[1:]
        times = np.empty(2 * len(edges) - 1)
        times[::2], times[1::2] = edges, edges[:-1] - _GAMMA * steps
        moments = frame.moments(times)
        variances = np.maximum(frame.variance.mean(edges[1:], edges[:-1]), 0.0)
        recovered = self._recoveries.integral(times)
        # Just inside the period, as the recovery may jump at its ends.
        recovery = self.leg.at_default(np.maximum(times, np.nextafter(period.start, np.inf)))
        is_split = period.stock is not None and period.rate is not None
        # Sweeps over two factors never end exactly: they stop far below the elements' own error.
        precision = grid.stock_elements**-3 if is_split else ROUNDING

        def stage(i: int, stock: StockAxis, side: Array, guess: Array, held: Array) -> Layer:
            """Solve for ``times[i]``, on the nodes for that time."""
            moment, step = moments[i], (i - 1) // 2
            equations, defaults = implicit_stage(stock, rate, _GAMMA * steps[step], variances[step])
            side = side + defaults * (np.asarray(recovery)[i] * moment.discount)
            if not rights:
                return Layer(stock, rate, equations.solve(side, guess), held)
            floor, cap = rights.bounds(moment, stock.nodes)
            settled = precision * (np.abs(guess) + self.scale)
            return Layer(
                stock, rate, *equations.solve_between(side, guess, held, floor, cap, settled)
            )

        def nodes_at(i: int) -> StockAxis:
            barriers = rights.barriers(moments[i])
            if not (barriers and period.stock and base.line):
                return base
            vertices = with_vertices(base.line.vertices, barriers, _THINNEST * period.stock.width)
            return base if vertices is base.line.vertices else StockAxis(frame.model, vertices)

        for i in range(0, len(times) - 1, 2):
            middle, last = nodes_at(i + 1), nodes_at(i + 2)
            start = moved(layer, middle)
            side = start.values
            if rights:
                # A trigger that passes a node makes it jump: the stages must not see a trend there.
                passed = moments[i]._replace(unit_price=moments[i + 1].unit_price)
                side = np.clip(side, *rights.bounds(passed, middle.nodes))
            first_side = side + (recovered[i] - recovered[i + 1])
            first = stage(i + 1, middle, first_side, first_side, start.held)
            trend = (first.values - first_side) / _GAMMA
            side = side + (recovered[i] - recovered[i + 2]) + (1 - _GAMMA) * trend
            both = np.stack([side, side + _GAMMA * trend])
            ahead = moved(Layer(middle, rate, both, first.held), last)
            layer = stage(i + 2, last, ahead.values[0], ahead.values[1], ahead.held)
        return layer
