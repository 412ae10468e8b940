"""Values on a mesh, and how they pass to another: at the feet of its nodes, or by projection."""

from collections.abc import Callable

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_frame import Moment, Rights
from qlcredit.engines.jdcev.galerkin_mesh import RateAxis, StockAxis
from qlcredit.engines.jdcev.galerkin_obstacle import FREE
from qlcredit.numerics.quadratic_elements import QuadraticElements
from qlcredit.numerics.quadrature import edges_between, gauss_panels, subdivide

_CLEAR = 1e-10  # a relative gap between the value and a bound that is not rounding
_ROOT_SAMPLES = 33  # between two nodes, to find where the value crosses a bound
_RATE_PANELS = 2, 16  # an element, for kinks in the rate: with the stock, and without it


@attrs.frozen(eq=False)
class Layer:
    """Discounted values at one time, by (rate, stock), and where they are held at a bound."""

    stock: StockAxis
    rate: RateAxis
    values: Array
    held: Array


def unheld(stock: StockAxis, rate: RateAxis, values: Array) -> Layer:
    return Layer(stock, rate, values, np.full(values.shape, FREE, dtype=np.int8))


def moved(layer: Layer, stock: StockAxis) -> Layer:
    """The same values, read at other nodes of the stock."""
    line = layer.stock.line
    if stock is layer.stock or line is None:
        return layer
    nearest = np.searchsorted((line.nodes[1:] + line.nodes[:-1]) / 2, stock.nodes)
    values = line.interpolate(layer.values, stock.nodes)
    return Layer(stock, layer.rate, values, layer.held[:, nearest])


def with_vertices(vertices: Array, further: list[float], thinnest: float) -> Array:
    """Add vertices, from the lowest up. Each replaces any that is too close to it."""
    for s in sorted(further):
        below, above = s * (1 - thinnest), s * (1 + thinnest)
        if vertices[0] < below and above < vertices[-1] and (vertices[0] or vertices[1] < below):
            first, last = np.searchsorted(vertices, (below, above))
            vertices = np.concatenate([vertices[:first], (s,), vertices[last:]])
    return vertices


def crossings(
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


def projected(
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


def _common_rule(
    old: QuadraticElements, new: QuadraticElements, panels: int
) -> tuple[Array, Array]:
    """Gauss points and weights on the new mesh, in panels that end at the vertices of both."""
    own = subdivide(new.vertices, panels)
    points, weights = gauss_panels(edges_between(own[0], own[-1], own, old.vertices), 3)
    return points.ravel(), weights.ravel()
