"""The modified Bessel function ``I``, as a factor near 1 on its leading asymptotic term.

With ``radius = sqrt(order^2 + z^2)``::

    I(order, z) = factor * exp(radius) * (z / (order + radius)) ** order / sqrt(2 pi radius)

The leading term holds all that can overflow, so a caller can cancel it by hand against its own
exponentials. The factor is Debye's expansion at a large radius, and the power series otherwise.
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import polynomial

from qlcredit.core.types import Array

# From this radius on, the first term left out of Debye's expansion is below 2e-15.
_LARGE_RADIUS = 28.0
_DEBYE_TERMS = 14
# Up to that radius, the first term left out of the power series is below 1e-17 of the sum.
_SERIES_TERMS = 43


def bessel_factor(order: float, radius: Array) -> Array:
    """The factor, to about 2e-14, for a positive ``order`` and each ``radius >= order``."""
    large = np.maximum(radius, order) >= _LARGE_RADIUS
    if large.all():
        return _by_expansion(order, radius)
    factor = np.empty_like(radius)
    factor[~large] = _by_series(order, radius[~large])
    if large.any():
        factor[large] = _by_expansion(order, radius[large])
    return factor


def _by_expansion(order: float, radius: Array) -> Array:
    """The sum of ``u[k](order / radius) / order ** k``, as one polynomial in ``unit / radius``."""
    unit, table = max(order, 1.0), _debye_polynomials()
    terms, powers = np.nonzero(table)
    scaled = (
        table[terms, powers] * (order / unit) ** (powers - terms) * unit ** -terms.astype(float)
    )
    return _horner(np.bincount(powers, scaled), unit / radius)


def _by_series(order: float, radius: Array) -> Array:
    counts = np.arange(1, _SERIES_TERMS)
    coefficients = np.append(1.0, np.cumprod(1 / (counts * (counts + order))))
    series = _horner(coefficients, (radius - order) * (radius + order) / 4)
    log_ratio = order * np.log((order + radius) / 2) - radius - math.lgamma(order + 1)
    return np.asarray(series * np.exp(log_ratio) * np.sqrt(2 * math.pi * radius))


def _horner(coefficients: Array, x: Array) -> Array:
    """``polyval`` in place, which takes half the time. The constant term comes first."""
    total = np.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1].tolist():
        total *= x
        total += coefficient
    return total


@cache
def _debye_polynomials() -> Array:
    """Row ``k`` holds the coefficients of Debye's polynomial ``u[k]``, from their recurrence."""
    table = np.zeros((_DEBYE_TERMS, 3 * _DEBYE_TERMS - 2))
    current: Array = np.ones(1)
    for row in table:
        row[: len(current)] = current
        slope = polynomial.polymul([0, 0, 0.5, 0, -0.5], polynomial.polyder(current))
        area = polynomial.polyint(polynomial.polymul([1 / 8, 0, -5 / 8], current))
        current = polynomial.polyadd(slope, area)
    return table
