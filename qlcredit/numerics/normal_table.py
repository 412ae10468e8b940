"""The normal distribution function of a long array, from a table of Taylor coefficients."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from qlcredit.core.types import Array
from qlcredit.numerics.special import normal_density

LONG_ARRAY = 4096
"""From this size, the table is quicker than SciPy."""
_LOW, _HIGH, _SPACING = -4.0, 8.5, 2.0**-11
# Adding this rounds a number to the table's spacing, and leaves its row in the sum's last bits.
_ROUNDER = 1.5 * 2**52 * _SPACING
_FIRST_ROW = np.float64(_ROUNDER + _LOW).view(np.int64)


def overwrite_with_normal_cdf(x: Array) -> None:
    """SciPy's ``ndtr`` of a flat array, to 4e-16 and to 1e-13 of itself, in half the time."""
    tail = np.flatnonzero(x < _LOW)
    in_tail = ndtr(x[tail])
    x[tail] = 0
    offset, work, spare = np.empty((3, len(x)))
    np.minimum(x, _HIGH, out=offset)
    np.add(offset, _ROUNDER, out=work)
    rows = np.subtract(work.view(np.int64), _FIRST_ROW, out=spare.view(np.int64))
    work -= _ROUNDER
    offset -= work
    highest, *lower = _coefficients().take(rows, axis=0, mode="clip").T
    np.multiply(highest, offset, out=x)
    for coefficient in lower[:-1]:
        x += coefficient
        x *= offset
    x += lower[-1]
    x[tail] = in_tail


@cache
def _coefficients() -> Array:
    """A row a point, so that one look-up reads one line of the cache."""
    x = np.arange(_LOW, _HIGH + _SPACING, _SPACING)
    density = normal_density(x)
    return np.column_stack([density * (x * x - 1) / 6, -density * x / 2, density, ndtr(x)])
