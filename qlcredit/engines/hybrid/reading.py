"""Today's value and its derivatives by the stock, read from a grid."""

import bisect
from typing import NamedTuple

import numpy as np

from qlcredit.core.types import Array
from qlcredit.engines.hybrid.equation import Equation

_POINTS = 6  # in the interpolation, so that gamma's error from it is of fourth order
# Exercise that begins somewhere between two nodes moves a value beside it by up to this share of
# the second difference.
_EDGE_SHARE = 0.25


class Reading(NamedTuple):
    """``figures`` are the value, delta and gamma, if nobody acts today on a dated event.

    ``edge_error`` is what may be missed where exercise begins within a cell of today's state.
    Successive levels can agree there, on the proceeds, and all be wrong.
    """

    figures: Array
    edge_error: float


def read_today(equation: Equation, values: Array) -> Reading:
    """Interpolate at the mean rate and the spot, from nodes on the spot's side of any kink."""
    spot, stock = equation.problem.model.spot, equation.stock
    piece = _smooth_piece(equation)
    nearest = piece.start + int(np.abs(stock[piece] - spot).argmin())
    line = values[len(values) // 2]
    figures = np.array([line[nearest], 0.0, 0.0])
    if len(stock) > 1:
        first = max(min(int(stock.searchsorted(spot)) - _POINTS // 2, piece.stop - _POINTS), 0)
        near = slice(max(first, piece.start), min(first + _POINTS, piece.stop))
        offsets = stock[near] - spot
        width = offsets[-1] - offsets[0]
        powers = np.linalg.solve(np.vander(offsets / width, increasing=True), line[near])
        figures = np.append(powers, 0.0)[:3] * [1, 1 / width, 2 / width**2]
    return Reading(figures, _edge_error(equation, values, piece, nearest))


def _smooth_piece(equation: Equation) -> slice:
    stock, kinks = equation.stock, equation.problem.layout.kinks
    ends = [0, *stock.searchsorted(kinks).tolist(), len(stock) - 1]
    piece = bisect.bisect_right(kinks, equation.problem.model.spot)
    return slice(ends[piece], ends[piece + 1] + 1)


def _edge_error(equation: Equation, values: Array, piece: slice, nearest: int) -> float:
    contract, stock = equation.problem.contract, equation.stock
    if not contract.has_windows:
        return 0.0
    floor, cap = contract.bounds(equation.cash[:, 0], stock)
    gap = np.minimum(values - floor, cap - values)
    middle = len(values) // 2
    around = slice(max(nearest - 1, piece.start), min(nearest + 2, piece.stop))
    error = 0.0
    for gaps in gap[middle, around], gap[max(middle - 1, 0) : middle + 2, nearest]:
        if len(gaps) == 3 and gaps.min() <= 0 < gaps.max():
            error += _EDGE_SHARE * abs(gaps[0] - 2 * gaps[1] + gaps[2])
    return error
