"""Local polynomial interpolation on a uniform grid, and the smoothing of kinks on one."""

import numpy as np
from scipy.special import bernoulli, comb

from qlcredit.core.types import Array, Numbers

STENCIL = 6
_OFFSETS = np.arange(STENCIL)
_TO_POWERS = np.linalg.inv(np.vander(_OFFSETS - 2.5, increasing=True))

_JUMP_TERMS = 4
_ORDERS = np.arange(1, STENCIL + _JUMP_TERMS)
_POWERS = np.arange(STENCIL + _JUMP_TERMS)
# Row m holds the coefficients of B(m+1, theta) / (m+1), with B the Bernoulli polynomial.
_BERNOULLI = (
    comb(_ORDERS[:, None], _POWERS)
    * bernoulli(_ORDERS[-1])[np.maximum(_ORDERS[:, None] - _POWERS, 0)]
    / _ORDERS[:, None]
)
_HANKEL = np.add.outer(np.arange(_JUMP_TERMS), _OFFSETS)


def stencil(position: Numbers, size: int) -> tuple[Array, Array]:
    """Indices and weights, with a last axis of six, that interpolate at fractional indices."""
    position = np.asarray(position)[..., None]
    first = np.minimum(np.maximum(np.floor(position) - 2, 0), size - STENCIL)
    return first.astype(int) + _OFFSETS, (position - first - 2.5) ** _OFFSETS @ _TO_POWERS


def interpolate(values: Array, position: Numbers) -> Array:
    """Interpolate along the last axis, which the shape of ``position`` replaces."""
    indices, weights = stencil(position, values.shape[-1])
    return np.asarray((values[..., indices] * weights).sum(axis=-1))


def kink_correction(position: float, jump: Array, size: int) -> tuple[slice, Array]:
    """What to add to the nodes around a kink so that where it falls between them does not matter.

    Right of ``position`` the function exceeds its left branch by the polynomial ``jump`` (last
    axis: rising powers of the distance, up to four). The Euler-Maclaurin formula gives the error
    of the nodal sum of that polynomial against any smooth weight; the correction cancels it for
    weights up to degree five. Richardson extrapolation then works as on smooth data.
    """
    right = int(np.ceil(position))
    first = min(max(right - STENCIL // 2, 0), size - STENCIL)
    errors = (_BERNOULLI @ (right - position) ** _POWERS)[_HANKEL[: jump.shape[-1]]]
    powers = (first - position + _OFFSETS) ** _OFFSETS[:, None]
    return slice(first, first + STENCIL), jump @ np.linalg.solve(powers, errors.T).T
