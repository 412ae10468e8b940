"""Today's value and its derivatives by the stock, read from a grid."""

import bisect

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.equation import Equation

_POINTS = 6  # in the interpolation, so that gamma's error from it is of fourth order
# Exercise that begins somewhere between two nodes moves a value beside it by up to this share of
# the second difference.
_EDGE_SHARE = 0.25


def read_today(equation: Equation, values: Array) -> Array:
    """The value, delta and gamma at the mean rate, from nodes on the spot's side of any kink."""
    spot, stock = equation.problem.model.spot, equation.stock
    line = values[len(values) // 2]
    if len(stock) == 1:
        return np.array([line[0], 0.0, 0.0])
    piece = _smooth_piece(equation)
    first = min(int(stock.searchsorted(spot)) - _POINTS // 2, piece.stop - _POINTS)
    first = max(first, piece.start)
    near = slice(first, min(first + _POINTS, piece.stop))
    offsets = stock[near] / spot - 1
    width = offsets[-1] - offsets[0]
    powers = (offsets[:, None] / width) ** np.arange(len(offsets))
    value, slope, curvature, *_ = *np.linalg.solve(powers, line[near]), 0.0
    unit = width * spot
    return np.array([value, slope / unit, 2 * curvature / unit / unit])


def _smooth_piece(equation: Equation) -> slice:
    stock, kinks = equation.stock, equation.problem.layout.kinks
    ends = [0, *(int(stock.searchsorted(kink)) for kink in kinks), len(stock) - 1]
    piece = bisect.bisect_right(kinks, equation.problem.model.spot)
    return slice(ends[piece], ends[piece + 1] + 1)


def edge_error(equation: Equation, values: Array) -> float:
    """What may be missed where exercise begins within a cell of today's state.

    Successive levels can agree there, on the proceeds, and all be wrong.
    """
    contract, stock = equation.problem.contract, equation.stock
    if not contract.has_windows:
        return 0.0
    floor, cap = contract.bounds(equation.cash[:, 0], stock)
    gap = np.minimum(values - floor, cap - values)
    middle, piece = len(values) // 2, _smooth_piece(equation)
    nearest = piece.start + int(np.abs(stock[piece] - equation.problem.model.spot).argmin())
    around = slice(max(nearest - 1, piece.start), min(nearest + 2, piece.stop))
    error = 0.0
    for gaps in gap[middle, around], gap[max(middle - 1, 0) : middle + 2, nearest]:
        if len(gaps) == 3 and gaps.min() <= 0 < gaps.max():
            error += _EDGE_SHARE * abs(gaps[0] - 2 * gaps[1] + gaps[2])
    return error
