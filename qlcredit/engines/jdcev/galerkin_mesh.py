"""The nodes of both factors, and the pricing equation on them.

With the stock ``s`` in its frame and the rate factor ``y``, discounted values solve::

    -u_t = sigma^2 (s^2 u_ss / 2 + c (s u_s - u + recovery)) + y (s u_s - u)
           + rho delta sigma s u_sy + delta^2 u_yy / 2 - speed y u_y + source

The elements are quadratic in ``s`` and not in its log, so that cash and shares are both exact.
"""

import math
from functools import cached_property

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.jdcev.galerkin_obstacle import Stage
from qlcredit.numerics.quadratic_elements import QuadraticElements, band_product
from qlcredit.processes.jdcev import JDCEVDynamics

_AT_ONCE = 1e14  # the intensity, times the step, that stands for default at a stock of zero


class StockAxis:
    """The stock's nodes; with no vertices, the frame's origin alone.

    Values are taken as proportional to the stock at the top, and flat at the bottom unless that
    is zero. Both ends are out of reach.
    """

    def __init__(self, model: JDCEVDynamics, vertices: Array | None) -> None:
        self.model = model
        self.line = None if vertices is None else QuadraticElements(vertices)
        self.nodes = np.ones(1) if self.line is None else self.line.nodes

    @cached_property
    def volatility(self) -> Array:
        """At each node, over that at ``s = 1``. A price of zero borrows its neighbour's."""
        return np.asarray(
            np.maximum(self.nodes, self.nodes[0] or self.nodes[1]) ** -self.model.power
        )

    @cached_property
    def slope(self) -> Array:
        """The bands of ``s u_s``."""
        slope = self.nodes * self._derivatives[0]
        slope[:, 0] = slope[:, -1] = 0.0
        slope[2, -1] = 1.0
        return np.asarray(slope)

    @cached_property
    def diffusion(self) -> Array:
        """The bands of the terms in the variance."""
        bands = self.nodes**2 / 2 * self._derivatives[1]
        bands[:, 0] = bands[:, -1] = 0.0
        bands += self.model.sensitivity * self.slope
        bands[2] -= self.model.sensitivity
        return np.asarray(self.volatility**2 * bands)

    def carry(self, rates: Array) -> Array:
        """The bands of ``y (s u_s - u)`` at each ``y``.

        An end that the stock drifts away from takes no condition. One would send ripples back
        through the mesh, with nothing to damp them if the volatility is low.
        """
        bands = np.repeat(self.slope[:, None], len(rates), axis=1)
        one_sided = self.nodes * self._derivatives[0]
        bands[:, rates > 0, 0], bands[:, rates < 0, -1] = one_sided[:, :1], one_sided[:, -1:]
        bands[2] -= 1
        return np.asarray(rates[:, None] * bands)

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        assert self.line is not None
        return self.line.derivatives()


class RateAxis:
    """The rate factor's nodes; with no vertices, zero alone. Values are flat at both ends."""

    def __init__(self, model: JDCEVDynamics, vertices: Array | None) -> None:
        self.model = model
        self.line = None if vertices is None else QuadraticElements(vertices)
        self.nodes = np.zeros(1) if self.line is None else self.line.nodes
        self.origin = int(np.abs(self.nodes).argmin())

    @cached_property
    def terms(self) -> tuple[Array, Array]:
        """The matrix of ``u_y``, and the bands of the factor's generator."""
        assert self.line is not None
        slope, curvature = self.line.derivatives()
        slope[:, 0] = slope[:, -1] = 0.0
        diffusion = self.model.rate_volatility**2 / 2 * curvature
        generator = diffusion - self.model.speed * self.nodes * slope
        return band_product(slope, np.eye(len(self.nodes))).T, generator[:, None]


def implicit_stage(
    stock: StockAxis, rate: RateAxis, step: float, variance: float
) -> tuple[Stage, Array]:
    """The equations of a backward Euler step, and the weight of the recovery in their side.

    ``variance`` is the stock's, a year, at ``s = 1``.
    """
    model = stock.model
    along_rate = None if rate.line is None else -step * rate.terms[1]
    if stock.line is None:
        if along_rate is not None:
            along_rate[2] += step * rate.nodes
        return Stage(None, along_rate, None), np.zeros(1)
    along_stock = (-step * variance * stock.diffusion)[:, None]
    if rate.line is not None:
        along_stock = along_stock - stock.carry(step * rate.nodes)
    defaults = (step * variance * model.sensitivity) * stock.volatility**2
    if stock.nodes[0] == 0:
        along_stock[2, :, 0] += _AT_ONCE
        defaults[0] += _AT_ONCE
    covariance = model.correlation * model.rate_volatility * math.sqrt(variance)
    if not covariance:
        return Stage(along_stock, along_rate, None), defaults
    by_stock, by_rate = -step * covariance * stock.volatility * stock.slope, rate.terms[0]
    return Stage(along_stock, along_rate, lambda u: by_rate @ band_product(by_stock, u)), defaults
