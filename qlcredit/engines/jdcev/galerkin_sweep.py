"""One backward solve of a contract with events, on one family of meshes.

The vertices ride the stock's characteristics. Each stage adds a vertex at every barrier, and takes
its data from the feet of its own nodes. Between periods the value, with the day's exercise and
payment, is projected onto the next mesh, which has vertices at its kinks and its jumps.
"""

import math
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_frame import Moment, Rights, StockFrame
from qlcredit.engines.jdcev.galerkin_mesh import RateAxis, StockAxis, implicit_stage
from qlcredit.engines.jdcev.galerkin_obstacle import FREE
from qlcredit.engines.jdcev.galerkin_plan import Period
from qlcredit.instruments.credit import CreditLeg
from qlcredit.instruments.events import Event
from qlcredit.numerics.quadratic_elements import QuadraticElements
from qlcredit.numerics.quadrature import edges_between, gauss_panels, subdivide

_GAMMA = 1 - math.sqrt(0.5)  # Alexander's two-stage Runge-Kutta rule: order two, and L-stable
_THINNEST = 1e-6  # element, in widths of the grading. A jump is drawn across two of them.
_CLEAR = 1e-10  # a relative gap between the value and a bound that is not rounding
_ROOT_SAMPLES = 33  # between two nodes, to find where the value crosses a bound
_RATE_PANELS = 2, 16  # an element, for kinks in the rate: with the stock, and without it


@attrs.frozen
class Resolution:
    """The grid of one period."""

    stock_elements: int
    rate_elements: int
    steps: int


@attrs.frozen(eq=False)
class Layer:
    """Discounted values at one time, by (rate, stock), and where they are held at a bound."""

    stock: StockAxis
    rate: RateAxis
    values: Array
    held: Array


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
        stock = StockAxis(model, period.stock and period.stock.vertices(grid.stock_elements))
        rate = RateAxis(model, period.rate and period.rate.vertices(grid.rate_elements))
        if old is None:
            old = _unheld(stock, rate, np.zeros((len(rate.nodes), len(stock.nodes))))
        moment = self.frame.moments(np.array([period.end]))[0]
        is_dated = any(event.start == event.end == period.end for event in self.events)
        dated = self.open_on(period.end) if is_dated else Rights(())
        paid = self.payment(period.end) * moment.discount

        def after_payment(values: Array, s: Array) -> Array:
            return np.clip(values, *dated.bounds(moment, s)) if dated else values

        def before_payment(values: Array, s: Array) -> Array:
            return np.asarray(after_payment(values, s) + paid)

        if period.stock and stock.line and old.stock.line:
            thinnest, line = _THINNEST * period.stock.width, old.stock.line
            central = old.values[old.rate.origin]
            triggers = dated.triggers(moment) + period.rights.triggers(moment)
            layers = np.outer(triggers, period.stock.around_trigger(grid.stock_elements))
            vertices = _with_vertices(stock.line.vertices, layers.ravel().tolist(), thinnest)
            kinks = later.barriers(moment) + [s * (1 - 2 * thinnest) for s in triggers]
            for rights, value in (dated, lambda values, s: values), (period.rights, before_payment):
                kinks += rights.barriers(moment)
                kinks += _crossings(line, central, value, rights, moment) if rights else []
            stock = StockAxis(model, _with_vertices(vertices, kinks, thinnest))

        def exercised(values: Array, s: Array) -> Array:
            return np.asarray(np.clip(before_payment(values, s), *period.rights.bounds(moment, s)))

        return _unheld(stock, rate, _projected(old, exercised, stock, rate))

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
        precision = (SET[0] / grid.stock_elements**3) if is_split else 1e-12

        def stage(i: int, stock: StockAxis, side: Array, guess: Array, held: Array) -> Layer:
            """Solve for ``times[i]``, on the nodes for that time."""
            moment, step = moments[i], (i - 1) // 2
            equations, defaults = implicit_stage(stock, rate, _GAMMA * steps[step], variances[step])
            side = side + defaults * (recovery[i] * moment.discount)
            if not rights:
                return Layer(stock, rate, equations.solve(side, guess), held)
            floor, cap = rights.bounds(moment, stock.nodes)
            settled = precision * (np.abs(guess) + self.scale)
            return Layer(stock, rate, *equations.solve_between(side, guess, held, floor, cap, settled))

        def nodes_at(i: int) -> StockAxis:
            barriers = rights.barriers(moments[i])
            if not (barriers and period.stock and base.line):
                return base
            vertices = _with_vertices(base.line.vertices, barriers, _THINNEST * period.stock.width)
            return base if vertices is base.line.vertices else StockAxis(frame.model, vertices)

        for i in range(0, len(times) - 1, 2):
            middle, last = nodes_at(i + 1), nodes_at(i + 2)
            start = _moved(layer, middle)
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
            ahead = _moved(Layer(middle, rate, both, first.held), last)
            layer = stage(i + 2, last, ahead.values[0], ahead.values[1], ahead.held)
        return layer


SET = [1.0]
def _unheld(stock: StockAxis, rate: RateAxis, values: Array) -> Layer:
    return Layer(stock, rate, values, np.full(values.shape, FREE, dtype=np.int8))


def _moved(layer: Layer, stock: StockAxis) -> Layer:
    """The same values, read at other nodes of the stock."""
    line = layer.stock.line
    if stock is layer.stock or line is None:
        return layer
    nearest = np.searchsorted((line.nodes[1:] + line.nodes[:-1]) / 2, stock.nodes)
    values = line.interpolate(layer.values, stock.nodes)
    return Layer(stock, layer.rate, values, layer.held[:, nearest])


def _with_vertices(vertices: Array, further: list[float], thinnest: float) -> Array:
    """Add vertices, from the lowest up. Each replaces any that is too close to it."""
    for s in sorted(further):
        below, above = s * (1 - thinnest), s * (1 + thinnest)
        if vertices[0] < below and above < vertices[-1] and (vertices[0] or vertices[1] < below):
            first, last = np.searchsorted(vertices, (below, above))
            vertices = np.concatenate([vertices[:first], (s,), vertices[last:]])
    return vertices


def _crossings(
    line: QuadraticElements,
    nodal: Array,
    value: Callable[[Array, Array], Array],
    rights: Rights,
    moment: Moment,
) -> list[float]:
    """Where ``value(nodal values, s)`` passes through the floor or the cap."""
    found = []
    values = value(nodal, line.nodes)
    for which, bound in enumerate(rights.bounds(moment, line.nodes)):
        gap = np.where(np.isfinite(bound), values - bound, 0.0)
        side = np.sign(gap) * (np.abs(gap) > _CLEAR * np.abs(values))
        for i in np.flatnonzero(side[:-1] * side[1:] < 0):
            s = np.linspace(line.nodes[i], line.nodes[i + 1], _ROOT_SAMPLES)
            gaps = value(line.interpolate(nodal, s), s) - rights.bounds(moment, s)[which]
            found.append(float(np.interp(0.0, np.maximum.accumulate(gaps * side[i + 1]), s)))
    return found


def _projected(
    old: Layer, change: Callable[[Array, Array], Array], stock: StockAxis, rate: RateAxis
) -> Array:
    """The Galerkin projection of ``change(old values, s)`` onto new nodes."""
    values, s = old.values, stock.nodes
    if stock.line and old.stock.line:
        s, stock_weights = _common_rule(old.stock.line, stock.line, 1)
        values = (old.stock.line.sampling(s) @ values.T).T
    if rate.line and old.rate.line:
        y, rate_weights = _common_rule(old.rate.line, rate.line, _RATE_PANELS[stock.line is None])
        values = change(old.rate.line.sampling(y) @ values, s)
        values = rate.line.project(values.T, y, rate_weights).T
    else:
        values = change(values, s)
    return stock.line.project(values, s, stock_weights) if stock.line else values


def _common_rule(old: QuadraticElements, new: QuadraticElements, panels: int) -> tuple[Array, Array]:
    """Gauss points and weights on the new mesh, in panels that end at the vertices of both."""
    own = subdivide(new.vertices, panels)
    points, weights = gauss_panels(edges_between(own[0], own[-1], own, old.vertices), 3)
    return points.ravel(), weights.ravel()
