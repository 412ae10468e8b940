"""The scaled complementary error function of a long array, from a table of parabolas.

``erfcx(x) * (x + 2)`` is smooth in ``2 / (x + 2)``, which maps the half line onto [0, 1].
"""

from functools import cache

import numpy as np
from scipy.special import erfcx

from qlcredit.core.types import Array, Numbers, numbers

_CELLS = 16_384  # enough for a parabola to reach 1e-14. Each further degree costs a look-up
_SHIFT = 2.0
_LEAST_SIZE = 512  # a shorter array is done sooner by SciPy's single call


def fast_erfcx(x: Numbers) -> Numbers:
    """SciPy's ``erfcx`` for ``x >= 0``, to 2e-14 of itself, in a third of the time."""
    if np.size(x) < _LEAST_SIZE:
        return numbers(erfcx(x))
    position = np.asarray(x + _SHIFT)
    np.divide(_CELLS * _SHIFT, position, out=position)
    offset = np.floor(position)
    cell = offset.astype(np.intp)
    np.subtract(position, offset, out=offset)
    highest, *lower = _coefficients()
    total, work = highest.take(cell, mode="clip"), np.empty_like(position)
    for coefficient in lower:
        total *= offset
        total += coefficient.take(cell, mode="clip", out=work)
    total *= position
    return numbers(total)


@cache
def _coefficients() -> Array:
    """Of the parabola through each cell's Chebyshev points, highest first. The last is for 0."""
    offsets = (1 + np.cos(np.pi * (np.arange(3) + 0.5) / 3)) / 2
    position = np.arange(_CELLS + 1) + offsets[:, None]
    values = erfcx(_CELLS * _SHIFT / position - _SHIFT) / position
    return np.ascontiguousarray(np.linalg.solve(np.vander(offsets), values))
