"""Today's value, delta and gamma, from the last layer of a backward solve."""

import math

import numpy as np

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_frame import ROUNDING, Rights
from qlcredit.engines.jdcev.galerkin_sweep import Sweep
from qlcredit.engines.jdcev.galerkin_transfer import Layer

_STENCIL = 5  # vertices: a quartic has the elements' own order there, and gamma of order three


def read_today(
    sweep: Sweep, layer: Layer, window: Rights, spot: float
) -> tuple[float, float, float]:
    """The value at this spot, with today's events and payment, and two derivatives by the spot.

    ``window`` holds the rights of the period that starts today.
    """
    origin = sweep.frame.model.spot
    barriers = window.barriers(sweep.frame.moments(np.zeros(1))[0])
    value, slope, curvature = _local_polynomial(layer, barriers, spot / origin)
    delta, gamma = slope / origin, curvature / origin / origin
    if not math.isfinite(value):
        raise ConvergenceError("the value overflows: the rates or the volatility are too extreme")
    # The issuer chooses first, since the holder has the last word.
    for event in sorted(sweep.open_on(0.0).events, key=lambda event: event.party == "holder"):
        proceeds = float(event.proceeds(0.0, spot))
        gain = proceeds - value if event.party == "holder" else value - proceeds
        if spot >= (event.trigger or 0.0) and gain >= -ROUNDING * abs(value):
            value, delta, gamma = proceeds, float(event.shares), 0.0
    return value + sweep.payment(0.0), delta, gamma


def _local_polynomial(layer: Layer, barriers: list[float], s: float) -> tuple[float, float, float]:
    """The value at today's rate and at ``s``, and its derivatives by ``s``.

    They come from a polynomial through the nearest vertices, which are more accurate than the
    elements between them. It crosses no barrier.
    """
    line, values = layer.stock.line, layer.values[layer.rate.origin]
    if line is None:
        return float(values[0]), 0.0, 0.0
    low = max([0.0, *(barrier for barrier in barriers if barrier <= s)])
    high = min([math.inf, *(barrier for barrier in barriers if barrier > s)])
    inside = line.vertices[(line.vertices >= low) & (line.vertices <= high)]
    nearest = np.argsort(np.abs(line.nodes[1::2] - s))[:_STENCIL]
    spacing = float(np.median(line.widths[nearest]))
    stencil = _spaced(inside, s, spacing / 2)
    if len(stencil) < 3:  # between two barriers that are close together: the element itself
        element = line.locate(np.array([s]))[0][0]
        stencil = line.nodes[element]
    powers = np.vander((stencil - s) / spacing, increasing=True)
    series = np.linalg.solve(powers, line.interpolate(values, stencil))
    return float(series[0]), float(series[1] / spacing), float(2 * series[2] / spacing**2)


def _spaced(vertices: Array, s: float, gap: float) -> Array:
    """The vertices nearest to ``s``, less any within ``gap`` of a nearer one."""
    chosen: list[float] = []
    for vertex in vertices[np.argsort(np.abs(vertices - s))].tolist():
        if len(chosen) < _STENCIL and all(abs(vertex - other) > gap for other in chosen):
            chosen.append(vertex)
    return np.array(chosen)
