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
    def terms(self) -> tuple[Array, Array, Array, Array]:
        """The volatility over that at ``s = 1``, and bands.

        They are of ``s u_s``, of the term in the rate, and of the term in the variance.
        """
        assert self.line is not None
        s = self.nodes
        slope, curvature = self.line.derivatives()
        slope, curvature = s * slope, s * s / 2 * curvature
        slope[:, 0] = slope[:, -1] = curvature[:, 0] = curvature[:, -1] = 0.0
        slope[2, -1] = 1.0
        carry = slope.copy()
        carry[2] -= 1
        relative = np.maximum(s, s[0] or s[1]) ** -self.model.power
        return relative, slope, carry, relative**2 * (curvature + self.model.sensitivity * carry)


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
    relative, slope, carry, diffusion = stock.terms
    along_stock = (-step * variance * diffusion)[:, None]
    if rate.line is not None:
        along_stock = along_stock - (step * rate.nodes)[:, None] * carry[:, None]
    defaults = (step * variance * model.sensitivity) * relative**2
    if stock.nodes[0] == 0:
        along_stock[2, :, 0] += _AT_ONCE
        defaults[0] += _AT_ONCE
    covariance = model.correlation * model.rate_volatility * math.sqrt(variance)
    if not covariance:
        return Stage(along_stock, along_rate, None), defaults
    by_stock, by_rate = -step * covariance * relative * slope, rate.terms[0]
    return Stage(along_stock, along_rate, lambda u: by_rate @ band_product(by_stock, u)), defaults
